"""Looks keys up with DuckDB in a sorted Parquet file, and prints the seconds that each took.

The file is made from sorted lines first, which is not timed. Before each look-up it is dropped from
the page cache and DuckDB is started anew; the clock starts after one trivial query.
"""

import argparse
import os
import time
from pathlib import Path

import duckdb

# Occurs in no workload, so a line is read as one field.
NO_DELIMITER = "\x01"


def drop_from_cache(path: Path) -> None:
    """Has the next reader of `path` go to the disk."""
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def main() -> None:
    """Runs the look-ups."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lines", help="a sorted file")
    parser.add_argument("parquet", type=Path, help="where to keep its copy")
    parser.add_argument("keys", nargs="+", help="the beginnings of lines")
    args = parser.parse_args()
    lines = duckdb.read_csv(
        args.lines,
        columns={"line": "VARCHAR"},
        auto_detect=False,
        header=False,
        delimiter=NO_DELIMITER,
        quotechar="",
        escapechar="",
    )
    lines.write_parquet(str(args.parquet))

    query = "FROM read_parquet($path) WHERE line >= $key AND line < $after"
    for key in args.keys:
        drop_from_cache(args.parquet)
        with duckdb.connect() as connection:
            connection.execute("FROM range($count)", {"count": 2}).fetchall()
            values = {"path": str(args.parquet), "key": key, "after": key + "\x7f"}
            start = time.perf_counter()
            rows = connection.execute(query, values).fetchall()
            seconds = time.perf_counter() - start
        if not rows:
            raise SystemExit(f"DuckDB did not find {key!r}")
        print(seconds)


if __name__ == "__main__":
    main()
