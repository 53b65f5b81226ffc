"""Estimates and other columns as CSV."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.csv

from rotorwatch.devices.frames import QUANTITIES, STATUSES, Estimate, Rows
from rotorwatch.devices.quantities import Array
from rotorwatch.files import PathLike, atomic_write


class Sink(Protocol):
    def __call__(self, rows: Rows, /) -> None: ...


def _append(file: IO[bytes], table: Any) -> None:
    pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False, quoting_style="none"))


def _numbers(values: Array) -> Any:
    return pa.array(np.ascontiguousarray(values), from_pandas=True)  # NaN becomes an empty cell


def arrow_table(rows: Rows) -> Any:
    columns = {name: _numbers(rows[name]) for name in ("time", *QUANTITIES)}
    status = pa.array(STATUSES).take(np.ascontiguousarray(rows["status"]))
    return pa.table(columns | {"status": status, "in_region": np.ascontiguousarray(rows["in_region"])})


@contextmanager
def estimate_file(path: PathLike) -> Iterator[Sink]:
    with atomic_write(path) as file:
        file.write(",".join(Estimate._fields).encode() + b"\n")
        yield lambda rows: _append(file, arrow_table(rows))


def write_columns(path: PathLike, columns: Mapping[str, Array]) -> None:
    with atomic_write(path) as file:
        file.write(",".join(columns).encode() + b"\n")
        _append(file, pa.table({name: _numbers(values) for name, values in columns.items()}))
