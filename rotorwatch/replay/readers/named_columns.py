"""Columns of numbers by their exact names, as in a truth file."""

from collections.abc import Iterator, Sequence

from rotorwatch.devices.quantities import Array
from rotorwatch.files import PathLike
from rotorwatch.replay.readers.csv_table import CsvTable, decoded
from rotorwatch.replay.readers.names import plain_name
from rotorwatch.replay.readers.source import Source


def named_columns(path: PathLike, required: Sequence[str], optional: Sequence[str]) -> Iterator[dict[str, Array]]:
    source = Source(path)
    with source.open() as file:
        table = CsvTable(source, decoded(source, file))
        names = [plain_name(cell) for row in table.header[:1] for cell in row]
        if missing := [name for name in required if name not in names]:
            raise source.error(f"no column named {', '.join(missing)}")
        wanted = {name: names.index(name) for name in (*required, *optional) if name in names}
        if twice := [name for name in wanted if names.count(name) > 1]:
            raise source.error(f"two columns are named {twice[0]}; remove or rename one")
        for chunk in table.read(list(wanted.values()), []):
            yield {name: chunk[position] for name, position in wanted.items()}
