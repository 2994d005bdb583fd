"""A script: Parquet on standard input, JSON Lines out. Its argument is its memory, or 0 for no caps."""

import json
import os
import sys
from datetime import date, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

OUT_OF_MEMORY = 3
ROWS_PER_BATCH = 1024
MOST_CPU_SECONDS = 30


def main(most_bytes: int) -> None:
    # Arrow's own allocator and its threads reserve far more than they use.
    os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"
    from pyarrow.parquet import ParquetFile

    if most_bytes and sys.platform == "linux":
        _cap_resources(most_bytes)
    file = ParquetFile(sys.stdin.buffer, buffer_size=2**16, pre_buffer=False, page_checksum_verification=True)
    titles = file.schema_arrow.names
    if len(set(titles)) < len(titles):
        raise ValueError("two of its columns have one title")
    encoder = json.JSONEncoder(default=plain, separators=(",", ":"))
    for batch in file.iter_batches(ROWS_PER_BATCH, use_threads=False):
        rows = zip(*map(_values, batch.columns), strict=True)
        print("\n".join(encoder.encode(dict(zip(titles, row, strict=True))) for row in rows))


def _cap_resources(most_bytes: int) -> None:
    """Memory is counted from what the imports took, which depends on the number of cores."""
    import resource

    data_pages = int(Path("/proc/self/statm").read_text().split()[5])
    cap = data_pages * resource.getpagesize() + most_bytes
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    resource.setrlimit(resource.RLIMIT_CPU, (MOST_CPU_SECONDS, MOST_CPU_SECONDS))


def _values(column: Any) -> list[Any]:
    import pyarrow as arrow

    kind = column.type
    # Python's times end at microseconds.
    if arrow.types.is_timestamp(kind):
        column = column.cast(arrow.timestamp("us", kind.tz), safe=False)
    elif arrow.types.is_time64(kind):
        column = column.cast(arrow.time64("us"), safe=False)
    elif arrow.types.is_duration(kind):
        column = column.cast(arrow.duration("us"), safe=False)
    elif arrow.types.is_float32(kind):
        column = column.cast(arrow.string()).cast(arrow.float64())  # 21.1, not 21.100000381
    return column.to_pylist()


def plain(value: object) -> object:
    match value:
        case date() | time():
            return value.isoformat()
        case timedelta():
            return f"{value.total_seconds():.6f} s"
        case Decimal():
            return float(value)
        case bytes():
            return value.decode(errors="replace")
    return str(value)


if __name__ == "__main__":
    try:
        main(int(sys.argv[1]))
    except MemoryError:
        sys.exit(OUT_OF_MEMORY)
