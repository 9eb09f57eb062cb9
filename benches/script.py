"""Mounts sortfs, and sorts a file through the mount as a user's own script would.

sortfs cannot know in advance what calls a script makes, as it does for `cp` and `cat`. The clock
covers the writing and the reading. The figures go to `figures.json` in the scratch directory.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

# Stated here, as the default of `copyfileobj` depends on the version of Python.
CALL_BYTES = 64 * 1024


def sort_through(point: Path, source: Path) -> float:
    """Writes `source` into the mount, reads its view, and returns the seconds that both took."""
    start = time.perf_counter()
    with source.open("rb") as original, (point / source.name).open("wb") as copy:
        shutil.copyfileobj(original, copy, CALL_BYTES)
    with (point / "sorted" / source.name).open("rb") as view:
        while view.read(CALL_BYTES):
            pass
    return time.perf_counter() - start


def peak_memory(point: Path) -> int:
    """The most bytes that the daemon has had resident."""
    pid = json.loads((point / "status/.mount").read_text())["pid"]
    status = Path(f"/proc/{pid}/status").read_text()
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])


def main() -> None:
    """Runs one sort on a fresh mount."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--print", action="store_true", help="print the view afterwards")
    parser.add_argument("scratch", type=Path, help="a directory for the store and the mountpoint")
    parser.add_argument("source", type=Path)
    parser.add_argument("daemon", nargs=argparse.REMAINDER, help="`sortfs -f` and its options")
    args = parser.parse_args()

    point = args.scratch / "mnt"
    point.mkdir()
    with subprocess.Popen([*args.daemon, args.scratch / "store", point]) as daemon:
        try:
            while not (point / "sorted").exists():
                if daemon.poll() is not None:
                    sys.exit("sortfs did not mount")
                time.sleep(0.01)
            manifest = f"{args.source.name}.sortfs.toml"
            shutil.copyfile(args.source.with_name(manifest), point / manifest)
            seconds = sort_through(point, args.source)
            figures = {"seconds": seconds, "peak_memory": peak_memory(point)}
            (args.scratch / "figures.json").write_text(json.dumps(figures))
            if args.print:
                with (point / "sorted" / args.source.name).open("rb") as view:
                    shutil.copyfileobj(view, sys.stdout.buffer)
            (point / args.source.name).unlink()
        finally:
            daemon.terminate()


if __name__ == "__main__":
    main()
