"""Typed columns, such as those of a Parquet file."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from rotorwatch.replay.readers.missing import is_missing
from rotorwatch.replay.readers.source import MAX_COLUMNS, Source

BATCH_ROWS = 65_536
MAX_ROW_GROUP_BYTES = 2 << 30


class ArrowTable:
    """`batches` gives the record batches of the named columns."""

    def __init__(self, source: Source, schema: Any, batches: Callable[[list[str]], Iterable[Any]]) -> None:
        self._source, self._schema, self._batches = source, schema, batches
        self.header, self.width = [list(schema.names)], len(schema.names)
        if self.width > MAX_COLUMNS:
            raise source.error(f"has over {MAX_COLUMNS} columns; export fewer channels")

    def is_text(self, position: int) -> bool:
        kind = self._schema.types[position]
        return not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))

    def read(self, numbers: list[int], texts: list[int], codes: Sequence[int] = ()) -> Iterator[dict[int, Any]]:
        names, texts = self.header[0], [*texts, *codes]
        with self._source.damage("a table of numbers"):
            for batch in self._batches([names[i] for i in numbers + texts]):
                chunk = {i: self._numbers(names[i], batch[names[i]]) for i in numbers}
                for i in texts:
                    column = batch[names[i]]
                    chunk[i] = column if pa.types.is_timestamp(column.type) else column.cast(pa.string())
                yield chunk

    def _numbers(self, name: str, column: Any) -> Any:
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            words = column.filter(pc.invert(pc.match_substring_regex(column, r"^[-+]?\.?\d"))).unique().to_pylist()
            states = pa.array([word for word in words if is_missing(word.strip())], column.type)
            column = pc.if_else(pc.is_in(column, states), None, column)
        try:
            return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except pa.ArrowException:
            raise self._source.error(f"column {name!r:.80} holds other things than numbers; export it again") from None


def parquet_table(source: Source, file: IO[bytes]) -> ArrowTable:
    import pyarrow.parquet

    with source.damage("Parquet"):
        parquet = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
        groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
        if any(group.total_byte_size > MAX_ROW_GROUP_BYTES for group in groups):
            raise source.error(f"a row group is over {MAX_ROW_GROUP_BYTES >> 30} GB; write smaller ones")

        def batches(names: list[str]) -> Iterator[Any]:
            # An Arrow thread that still holds Python's bytes when Python exits aborts the process.
            for count, batch in enumerate(parquet.iter_batches(BATCH_ROWS, columns=names, use_threads=False), 1):
                source.fraction_read = min(1, count * BATCH_ROWS / max(1, parquet.metadata.num_rows))
                yield batch

        return ArrowTable(source, parquet.schema_arrow, batches)
