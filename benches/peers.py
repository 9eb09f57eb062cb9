"""Sorts a file to standard output with ClickHouse, DuckDB or Polars, and notes the time it took.

The clock starts after the imports and one trivial query, so no engine is charged for its start.
Each is told the schema, and leaves as text the columns that are not keys. The order "count"
gives each distinct line after its count.
"""

import argparse
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path

# Not /dev/stdout or /dev/null: an engine may replace or delete the path that it writes to.
OUTPUT = "/proc/self/fd/1"
# Occurs in no workload, so a line is read as one field.
NO_DELIMITER = "\x01"

# The sort itself, which an engine hands back once it has started.
Sort = Callable[[], object]


def start_clickhouse(order: str, path: str, memory: int, threads: int, temporary: str) -> Sort:
    """Starts ClickHouse, which spills when the sort holds half of `memory`."""
    from chdb.session import Session

    lines = "'LineAsString', 'line String'"
    table = "'CSVWithNames', 'id Int64, city String, amount Decimal(9, 2), ts String, note String'"
    source, keys, output_format = {
        "line": (lines, "line", "TSVRaw"),
        "count": (lines, "line", "TSVRaw"),
        "number": ("'TSV', 'line Int64'", "line", "TSV"),
        "city": (table, "city, amount DESC", "CSVWithNames"),
        "score": (lines, "simpleJSONExtractInt(line, 'score')", "TSVRaw"),
    }[order]
    columns = "count(), line" if order == "count" else "*"
    grouping = "GROUP BY line" if order == "count" else ""
    query = (
        f"INSERT INTO FUNCTION file(1, '{output_format}')"
        f" SELECT {columns} FROM file({{path:String}}, {source}) {grouping} ORDER BY {keys}"
        f" SETTINGS max_threads = {threads}, max_bytes_before_external_sort = {memory // 2},"
        f" max_bytes_before_external_group_by = {memory // 2},"
        " max_bytes_ratio_before_external_sort = 0"
    )
    session = Session(temporary)
    session.query("SELECT number FROM numbers(2) ORDER BY number DESC")
    return lambda: session.query(query, params={"path": path})


def start_duckdb(order: str, path: str, memory: int, threads: int, temporary: str) -> Sort:
    """Starts DuckDB."""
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
        "count": (f"SELECT count(*), line FROM {column('VARCHAR')} GROUP BY 2 ORDER BY 2", plain),
        "number": (f"FROM {column('BIGINT')} ORDER BY line", plain),
        "city": (f"FROM {table} ORDER BY city, amount DESC", "header true"),
        "score": (f"FROM {column('VARCHAR')} ORDER BY (line ->> 'score')::BIGINT", plain),
    }[order]
    connection = duckdb.connect(
        config={"memory_limit": f"{memory}B", "threads": threads, "temp_directory": temporary}
    )
    connection.execute("SET enable_progress_bar = false")
    connection.execute("FROM range($count) ORDER BY 1 DESC", {"count": 2}).fetchall()
    copy = f"COPY ({query}) TO '{OUTPUT}' (format csv, use_tmp_file false, {dialect})"
    return lambda: connection.execute(copy, {"path": path})


def start_polars(order: str, path: str) -> Sort:
    """Starts Polars, which has no memory limit to set."""
    import polars as pl

    pl.LazyFrame({"number": [2, 1]}).sort("number").collect()
    if order == "score":
        fields = {"id": pl.Int64, "user": pl.String, "score": pl.Int64, "text": pl.String}
        return lambda: pl.scan_ndjson(path, schema=fields).sort("score").sink_ndjson(OUTPUT)
    if order == "city":
        city, text = pl.Categorical(), pl.String()
        columns = {"id": pl.Int64(), "city": city, "amount": pl.Float64(), "ts": text, "note": text}
        rows = pl.scan_csv(path, schema=pl.Schema(columns))
        return lambda: rows.sort("city", "amount", descending=[False, True]).sink_csv(OUTPUT)
    schema = {"line": pl.Int64 if order == "number" else pl.String}
    lines = pl.scan_csv(
        path, has_header=False, separator=NO_DELIMITER, quote_char=None, schema=schema
    )
    return lambda: lines.sort("line").sink_csv(OUTPUT, include_header=False, quote_style="never")


def main() -> None:
    """Runs one sort."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("engine", choices=["clickhouse", "duckdb", "polars"])
    parser.add_argument("order", choices=["line", "number", "city", "score", "count"])
    parser.add_argument("path")
    parser.add_argument("--memory", type=int, required=True, help="in bytes")
    parser.add_argument("--threads", type=int, required=True)
    parser.add_argument("--temporary", required=True, help="a directory to spill to")
    parser.add_argument("--seconds", type=Path, required=True, help="a file for the time")
    parser.add_argument("--limit", type=float, default=0, help="die of SIGALRM after these seconds")
    args = parser.parse_args()
    if args.engine == "polars":
        if args.order == "count":
            parser.error("only ClickHouse and DuckDB count")
        sort = start_polars(args.order, args.path)
    else:
        start_engine = start_clickhouse if args.engine == "clickhouse" else start_duckdb
        sort = start_engine(args.order, args.path, args.memory, args.threads, args.temporary)

    signal.setitimer(signal.ITIMER_REAL, args.limit)
    start = time.perf_counter()
    sort()
    seconds = time.perf_counter() - start
    signal.setitimer(signal.ITIMER_REAL, 0)
    sys.stdout.flush()
    args.seconds.write_text(f"{seconds}\n")


if __name__ == "__main__":
    main()
