"""Events as a file, with one JSON object a line."""

from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from rotorwatch.files import PathLike, atomic_write


def write_events(path: PathLike, events: Iterable[Mapping[str, Any]]) -> None:
    """The file is written even when there are none."""
    with atomic_write(path) as file:
        file.write(msgspec.json.Encoder().encode_lines(events))
