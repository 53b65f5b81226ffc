"""A short run of known phasors, to be written in other tools' layouts and compared with what is read back."""

from datetime import UTC, datetime

import numpy as np

from rotorwatch import load_unit
from rotorwatch.cli.log_options import make_mapping
from rotorwatch.replay.log import Log, in_arrival_order
from tests.conftest import UNITS

UNIT = load_unit(UNITS["kundur-g1"])
ROWS = 48


def read(path, *settings):
    """The frames that an estimator could use."""
    frames = np.concatenate([p.frames for p in in_arrival_order(Log(path, UNIT, make_mapping(None, list(settings))))])
    return frames[np.isfinite(frames[:, :5]).all(axis=1)]


class Run:
    """`values` has the columns by short keys, in V, A, degrees and MW. Those that start with x are another unit's."""

    def __init__(self, chance):
        self.chance, self.rate = chance, chance.choice([10, 25, 30, 50, 60, 120])
        self.start = 1_700_000_000 + chance.randrange(10**8)
        self.seconds = np.arange(ROWS) / self.rate
        self.bad = np.isin(range(ROWS), np.arange(chance.randint(1, 9)) + chance.randint(3, 35))
        angle = chance.uniform(20, 150) - 7.2 * self.seconds
        self.v = (11_500 + 40 * np.sin(9 * self.seconds)) * np.exp(1j * np.radians(angle))
        self.i = (21_000 + 900 * np.cos(7 * self.seconds)) * np.exp(1j * np.radians(angle - 15))
        self.values = {"f": np.full(ROWS, 59.98), "zero": np.zeros(ROWS, int)}
        for unit, v, i in (("", self.v, self.i), ("x", self.v * 0.99 * np.exp(-0.1j), self.i * 0.8 * np.exp(-0.2j))):
            power = 3 * v * i.conj() / 1e6
            self.values |= {f"{unit}p": power.real, f"{unit}q": power.imag}
            for key, phasor in ((f"{unit}v", v), (f"{unit}i", i)):
                self.values |= {f"{key}m": np.abs(phasor), f"{key}r": phasor.real, f"{key}i": phasor.imag}
                self.values |= {key + phase: np.angle(phasor, deg=True) - 120 * n for n, phase in enumerate("abc")}

    def stamps(self, form="%Y-%m-%d %H:%M:%S.%f"):
        return [datetime.fromtimestamp(self.start + each, UTC).strftime(form) for each in self.seconds]

    def columns(self, spec):
        """From "name=key|name=key", in any order."""
        pairs = [each.rsplit("=", 1) for each in spec.split("|")]
        return {name: self.values[key] for name, key in self.chance.sample(pairs, len(pairs))}

    def write(self, path, columns):
        columns, separator = {"Timestamp": self.stamps()} | columns, self.chance.choice(",;\t")
        rows = [columns, *zip(*columns.values(), strict=True)]
        path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
        return path

    def assert_read(self, frames, gap=False, start=None):
        kept = ~self.bad if gap else np.ones(ROWS, bool)
        assert len(frames) == kept.sum()
        assert np.abs(frames[:, 0] - (self.start if start is None else start) - self.seconds[kept]).max() < 2e-6
        for column, phasor in ((1, self.v / 1e3), (3, self.i)):
            found = frames[:, column] * np.exp(1j * np.radians(frames[:, column + 1]))
            assert np.allclose(found, phasor[kept], rtol=2e-4)
