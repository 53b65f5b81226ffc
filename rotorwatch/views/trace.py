"""A series of any length, kept small enough to draw."""

import numpy as np

from rotorwatch.devices.quantities import Array


def _extremes(blocks: Array) -> Array:
    """Two rows for each block: the first time with the least values, and the last with the greatest."""
    pairs = np.stack([np.fmin.reduce(blocks, axis=1), np.fmax.reduce(blocks, axis=1)], axis=1)
    return pairs.reshape(-1, blocks.shape[2])


class Trace:
    """Columns, time first. Past `limit` rows it keeps the extremes of each stretch, so that no peak is lost."""

    def __init__(self, names: tuple[str, ...], limit: int = 40_000) -> None:
        self.names, self._limit = names, limit
        self.stretch = 2  # rows that went into each kept pair
        self._kept = self._pending = np.zeros((0, len(names)))

    def extend(self, rows: Array) -> None:
        rows = np.concatenate([self._pending, rows])
        while len(self._kept) + 2 * len(rows) // self.stretch > self._limit:
            whole = len(self._kept) // 4 * 4
            merged = _extremes(self._kept[:whole].reshape(-1, 4, len(self.names)))
            self._kept, self.stretch = np.concatenate([merged, self._kept[whole:]]), 2 * self.stretch
        whole = len(rows) // self.stretch * self.stretch
        new = rows[:whole] if self.stretch == 2 else _extremes(rows[:whole].reshape(-1, self.stretch, len(self.names)))
        self._kept, self._pending = np.concatenate([self._kept, new]), rows[whole:]

    def columns(self) -> dict[str, Array]:
        return dict(zip(self.names, np.concatenate([self._kept, self._pending]).T, strict=True))
