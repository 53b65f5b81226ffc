"""Estimates and other columns as CSV or Parquet."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from rotorwatch.devices.frames import BANDS, ESTIMATE_ROW, QUANTITIES, STATUSES, Estimate, Rows
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike, atomic_write

ROWS_PER_GROUP = 100_000
MISLEADING_SUFFIXES = (".xlsx", ".xls", ".json", ".html", ".gz", ".zip", ".feather", ".h5", ".mat")


class Sink(Protocol):
    def __call__(self, rows: Rows, /) -> None: ...


def _append(file: IO[bytes], table: Any) -> None:
    pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False, quoting_style="none"))


# Arrays are made from buffers, because pa.array imports pandas and is slow to look for NaN.
def _bits(flags: NDArray[np.bool_]) -> Any:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def _numbers(values: Array) -> Any:
    """NaN becomes null, and so an empty cell."""
    values = np.ascontiguousarray(values, float)
    return pa.Array.from_buffers(pa.float64(), len(values), [_bits(~np.isnan(values)), pa.py_buffer(values)])


_STATUS_ENDS = np.cumsum([0, *map(len, STATUSES)], dtype=np.int32)
_STATUSES = pa.StringArray.from_buffers(
    len(STATUSES), pa.py_buffer(_STATUS_ENDS), pa.py_buffer("".join(STATUSES).encode())
)


def arrow_table(rows: Rows) -> Any:
    columns = {name: _numbers(rows[name]) for name in ("time", *QUANTITIES, *BANDS)}
    codes = pa.Array.from_buffers(pa.int8(), len(rows), [None, pa.py_buffer(rows["status"].astype(np.int8))])
    columns["status"] = pa.DictionaryArray.from_arrays(codes, _STATUSES)
    columns["in_region"] = pa.Array.from_buffers(pa.bool_(), len(rows), [None, _bits(rows["in_region"])])
    return pa.table({name: columns[name] for name in Estimate._fields})


@contextmanager
def _csv(file: IO[bytes]) -> Iterator[Sink]:
    file.write(",".join(Estimate._fields).encode() + b"\n")
    yield lambda rows: _append(file, arrow_table(rows))


@contextmanager
def _parquet(file: IO[bytes]) -> Iterator[Sink]:
    from pyarrow.parquet import ParquetWriter

    waiting = [arrow_table(np.zeros(0, ESTIMATE_ROW))]
    # Noisy numbers neither repeat nor compress, and trying costs more than the filter does.
    options: dict[str, Any] = {"use_dictionary": ["status"], "write_statistics": ["time"], "compression": "none"}
    options["write_batch_size"] = 16384
    with (
        ParquetWriter(file, waiting[0].schema, store_schema=False, **options) as writer,
        ThreadPoolExecutor(1) as thread,
    ):
        written = thread.submit(lambda: None)

        def flush() -> None:
            nonlocal written
            written.result()  # one group at a time, so that a slow disk does not fill the memory
            written = thread.submit(writer.write_table, pa.concat_tables(waiting))
            waiting.clear()

        def write(rows: Rows) -> None:
            if sum(map(len, waiting)) >= ROWS_PER_GROUP:
                flush()
            waiting.append(arrow_table(rows))

        yield write
        flush()
        written.result()


@contextmanager
def estimate_file(path: PathLike) -> Iterator[Sink]:
    """Parquet if the name says so, and otherwise CSV."""
    suffix = Path(path).suffix.lower()
    if suffix in MISLEADING_SUFFIXES:
        raise InputError(f"{path}: estimates are written as CSV or Parquet; end the name in .csv or .parquet")
    with atomic_write(path) as file, (_parquet if suffix in (".parquet", ".pq") else _csv)(file) as write:
        yield write


def write_columns(path: PathLike, columns: Mapping[str, Array]) -> None:
    with atomic_write(path) as file:
        file.write(",".join(columns).encode() + b"\n")
        _append(file, pa.table({name: _numbers(values) for name, values in columns.items()}))
