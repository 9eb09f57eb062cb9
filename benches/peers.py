"""Sorts a file to standard output with DuckDB or Polars, and says how long the query took.

The clock starts after the imports, so neither engine is charged for Python. Each is told the
schema, and leaves as text the columns that are not keys.
"""

import argparse
import sys
import time
from pathlib import Path

# Not /dev/stdout or /dev/null: an engine may replace or delete the path that it writes to.
OUTPUT = "/proc/self/fd/1"
# Occurs in no workload, so a line is read as one field.
NO_DELIMITER = "\x01"


def with_duckdb(order: str, path: str, memory: int, threads: int, temporary: str) -> float:
    """Returns the seconds that DuckDB takes."""
    import duckdb

    plain = f"header false, delim '{NO_DELIMITER}', quote '', escape ''"

    def column(kind: str) -> str:
        return (
            f"read_csv($path, columns = {{line: '{kind}'}}, auto_detect = false, header = false,"
            f" delim = '{NO_DELIMITER}', quote = '', escape = '')"
        )

    table = (
        "read_csv($path, auto_detect = false, header = true, columns = {id: 'BIGINT',"
        " city: 'VARCHAR', amount: 'DECIMAL(9, 2)', ts: 'VARCHAR', note: 'VARCHAR'})"
    )
    query, dialect = {
        "line": (f"FROM {column('VARCHAR')} ORDER BY line", plain),
        "number": (f"FROM {column('BIGINT')} ORDER BY line", plain),
        "city": (f"FROM {table} ORDER BY city, amount DESC", "header true"),
        "score": (f"FROM {column('VARCHAR')} ORDER BY (line ->> 'score')::BIGINT", plain),
    }[order]
    connection = duckdb.connect(
        config={"memory_limit": f"{memory}B", "threads": threads, "temp_directory": temporary}
    )
    connection.execute("SET enable_progress_bar = false")
    start = time.perf_counter()
    copy = f"COPY ({query}) TO '{OUTPUT}' (format csv, use_tmp_file false, {dialect})"
    connection.execute(copy, {"path": path})
    return time.perf_counter() - start


def with_polars(order: str, path: str) -> float:
    """Returns the seconds that Polars takes. It has no memory limit to set."""
    import polars as pl

    start = time.perf_counter()
    if order == "score":
        fields = {"id": pl.Int64, "user": pl.String, "score": pl.Int64, "text": pl.String}
        pl.scan_ndjson(path, schema=fields).sort("score").sink_ndjson(OUTPUT)
    elif order == "city":
        city, text = pl.Categorical(), pl.String()
        columns = {"id": pl.Int64(), "city": city, "amount": pl.Float64(), "ts": text, "note": text}
        rows = pl.scan_csv(path, schema=pl.Schema(columns))
        rows.sort("city", "amount", descending=[False, True]).sink_csv(OUTPUT)
    else:
        schema = {"line": pl.Int64 if order == "number" else pl.String}
        lines = pl.scan_csv(
            path, has_header=False, separator=NO_DELIMITER, quote_char=None, schema=schema
        )
        lines.sort("line").sink_csv(OUTPUT, include_header=False, quote_style="never")
    return time.perf_counter() - start


def main() -> None:
    """Runs one sort."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("engine", choices=["duckdb", "polars"])
    parser.add_argument("order", choices=["line", "number", "city", "score"])
    parser.add_argument("path")
    parser.add_argument("--memory", type=int, required=True, help="in bytes")
    parser.add_argument("--threads", type=int, required=True)
    parser.add_argument("--temporary", required=True, help="a directory to spill to")
    parser.add_argument("--seconds", type=Path, required=True, help="a file for the time")
    args = parser.parse_args()
    if args.engine == "duckdb":
        seconds = with_duckdb(args.order, args.path, args.memory, args.threads, args.temporary)
    else:
        seconds = with_polars(args.order, args.path)
    sys.stdout.flush()
    args.seconds.write_text(f"{seconds}\n")


if __name__ == "__main__":
    main()
