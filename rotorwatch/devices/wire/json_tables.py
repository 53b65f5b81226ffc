"""Many units in one message: a JSON object of equally long columns, one of which names the unit of each row."""

import struct
from collections.abc import Collection, Sequence
from itertools import repeat
from typing import NamedTuple

import msgspec
import numpy as np
import orjson
from numpy.typing import NDArray

from rotorwatch.devices.frames import STATUSES, Estimate, Frame, Rows
from rotorwatch.devices.quantities import Array

MAX_TABLE_BYTES = 4 << 20
_FOREIGN, _UNKNOWN = -1, -2

_Table = msgspec.defstruct(
    "_Table",
    [
        ("unit", list[str]),
        ("time", list[float | None]),
        *((key, list[float | None] | None, None) for key in Frame._fields[1:]),
    ],
    gc=False,
)
_decoder = msgspec.json.Decoder(_Table)
_STATUSES = np.array(STATUSES, object)


def _as_array(column: list[float | None]) -> Array:
    try:
        return np.frombuffer(struct.pack(f"{len(column)}d", *column))  # over twice as quick as np.array
    except struct.error:  # a null
        return np.array(column, float)


class Table(NamedTuple):
    frames: Array
    owners: NDArray[np.int64]
    unknown: list[str]  # the names on rows that belong to nobody


class TableCodec:
    """`names` are our units, by index. Rows for the `foreign` ones are another worker's, and are passed over."""

    def __init__(self, names: Sequence[str], readers: Collection[int], foreign: Collection[str]) -> None:
        self._names = np.array(names, object)
        self._owners = dict.fromkeys(foreign, _FOREIGN) | {names[index]: index for index in readers}

    def decode(self, payload: bytes) -> Table:
        """Raises ValueError with the reason."""
        if len(payload) > MAX_TABLE_BYTES:
            raise ValueError(f"larger than {MAX_TABLE_BYTES >> 20} MB")
        try:
            names, *columns = msgspec.structs.astuple(_decoder.decode(payload))
        except (msgspec.DecodeError, RecursionError) as error:
            raise ValueError(f"{error!s:.200}") from None
        frames = np.full((len(names), len(columns)), np.nan)
        for position, column in enumerate(columns):
            if column is not None:
                if len(column) != len(names):
                    raise ValueError(f"{Frame._fields[position]} has {len(column)} values for {len(names)} units")
                frames[:, position] = _as_array(column)
        owners = np.fromiter(map(self._owners.get, names, repeat(_UNKNOWN)), np.int64, len(names))
        ours = owners >= 0
        if ours.all():
            return Table(frames, owners, [])
        return Table(frames[ours], owners[ours], [names[row] for row in np.flatnonzero(owners == _UNKNOWN)])

    def encode(self, rows: Rows) -> bytes:
        columns = {
            key: _STATUSES[rows[key]].tolist() if key == "status" else rows[key].copy() for key in Estimate._fields
        }
        # orjson reads the arrays themselves, which halves the time.
        return orjson.dumps({"unit": self._names[rows["unit"]].tolist(), **columns}, option=orjson.OPT_SERIALIZE_NUMPY)
