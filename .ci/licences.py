#!/usr/bin/env python3
"""Checks that every crate built into sortfs may be shipped under sortfs's own licences."""

import re
import subprocess
import sys
from pathlib import Path

# Permissive licences, which ask for no more than a notice.
ALLOWED = {
    "0BSD",
    "Apache-2.0",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "BSL-1.0",
    "bzip2-1.0.6",
    "CC0-1.0",
    "ISC",
    "MIT",
    "Unicode-3.0",
    "Unlicense",
    "Zlib",
}


def is_allowed(expression: str) -> bool:
    """Whether an SPDX expression can be satisfied with allowed licences alone."""
    # An exception only grants more, and old crates write a slash for OR.
    expression = re.sub(r" WITH [\w.-]+", "", expression).replace("/", " OR ")
    while innermost := re.search(r"\(([^()]*)\)", expression):
        stand_in = "MIT" if is_allowed(innermost[1]) else "forbidden"
        expression = expression.replace(innermost[0], stand_in)
    return any(
        all(licence.strip() in ALLOWED for licence in choice.split(" AND "))
        for choice in expression.split(" OR ")
    )


def main() -> int:
    """Prints the crates at fault, and returns the exit status."""
    command = ["cargo", "tree", "--locked", "--all-features", "--edges=normal,build"]
    command += ["--prefix=none", "--format={p}|{l}|"]
    listing = subprocess.check_output(
        command, cwd=Path(__file__).resolve().parent.parent, text=True
    )
    licence_of = dict(line.split("|")[:2] for line in listing.splitlines())
    faults = {crate: licence for crate, licence in licence_of.items() if not is_allowed(licence)}
    for crate, licence in faults.items():
        print(f"{crate} has the licence {licence!r}, which .ci/licences.py does not allow")
    print(f"{len(faults)} faults of licence in {len(licence_of)} crates")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
