"""What is fitted: the machine's constants, and beside them the regulators, the noise levels and the wiring.

A point is a vector of distances from the prior's centre, each in units of the prior's standard deviation.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import asdict

from rotorwatch.devices.machines.models import PhasorMachine
from rotorwatch.devices.quantities import Array


class Prior(NamedTuple):
    """The `spread` is that of the logarithm, but for a `signed` parameter."""

    centre: float
    spread: float
    signed: bool = False


# S10 stands for the size of the saturation curve, whose shape is kept. D cannot be told from the governor,
# Kis from the curve, or Kw from xd.
CONSTANT_SPREADS = dict.fromkeys(("H", "xd", "xq", "xd1", "xq1", "xd2", "xq2", "S10"), 0.15)
CONSTANT_SPREADS |= dict.fromkeys(("Td10", "Tq10", "Td20", "Tq20"), 0.2)
EXCITER_LAGS_S = {"exciter_fastest": 0.05, "exciter_fast": 0.3, "exciter_slow": 0.9, "exciter_slowest": 2.5}
# Tm answers the speed, and Efd the voltage and the speed, through lags with free gains. One path has limits.
REGULATORS = {
    "damping": Prior(0, 1, signed=True),
    "governor_fast": Prior(3, 6, signed=True),
    "governor_slow": Prior(10, 15, signed=True),
    "governor_fast_s": Prior(0.3, 1),
    "governor_slow_s": Prior(4, 0.8),
    "exciter_direct": Prior(10, 30, signed=True),
    "exciter_s": Prior(0.15, 1),
    "exciter_ceiling": Prior(5.5, 0.3),
    "exciter_input_limit": Prior(0.2, 1),
    "exciter_lagged": Prior(0, 100, signed=True),
    **dict.fromkeys(EXCITER_LAGS_S, Prior(0, 20, signed=True)),
    **dict.fromkeys(("stabiliser_direct", "stabiliser_lagged"), Prior(0, 50, signed=True)),
}
# What the regulators' lags miss is a random walk, per √s: a part that is always there, and one that follows activity.
NOISE = {
    "noise": Prior(1, 0.5),
    "tm_walk": Prior(0.002, 1),
    "tm_activity": Prior(0.05, 1),
    "efd_walk": Prior(0.05, 1),
    "efd_activity": Prior(10, 1),
    "flux_activity": Prior(0.01, 1),
    "rough_drive": Prior(0.2, 0.7),
    "bridged_current": Prior(0.4, 0.7),
    "bridged_power": Prior(0.4, 0.7),
    "rough_flux": Prior(0.02, 0.7),
}
WIRING = {"turn": Prior(0, math.radians(30), signed=True)}
# (the smaller, the larger), from the top of each chain down.
_ORDER = (
    *(("xd1", "xd"), ("xq1", "xq"), ("xd2", "xq"), ("xd2", "xq1"), ("xd2", "xd1"), ("xl", "xd2")),
    *(("xq2", "xq1"), ("xl", "xq2"), ("Td20", "Td10"), ("Tq20", "Tq10")),
)
_APART = 1.002  # enough to stay in order when rounded to four figures


def _absent_windings(machine: PhasorMachine) -> dict[str, tuple[str, str]]:
    """By its time constant, the two reactances whose being equal leaves a winding out."""
    given = asdict(machine)
    windings = {"Td20": ("xd1", "xd2"), "Tq10": ("xq", "xq1"), "Tq20": ("xq1", "xq2" if "xq2" in given else "xd2")}
    return {name: (x, y) for name, (x, y) in windings.items() if x in given and given[x] == given.get(y)}


def leaders(machine: PhasorMachine) -> dict[str, str]:
    """For each constant that a fit may change, the fitted one that it follows, which is mostly itself.

    An absent winding stays absent: its reactances move as one, and its time constant is left alone.
    """
    given, absent = asdict(machine), _absent_windings(machine)
    found = {name: name for name in CONSTANT_SPREADS if given.get(name) and name not in absent}
    for pair in absent.values():
        leader, follower = (found[name] for name in pair)
        found = {name: leader if old == follower else old for name, old in found.items()}
    return found | ({"S12": "S10"} if "S10" in found else {})


class Parameters:
    def __init__(self, machine: PhasorMachine, instruments: dict[str, Prior]) -> None:
        self._kind, self._given = type(machine), asdict(machine)
        self._leaders = lead = leaders(machine)
        constants = {name: Prior(self._given[name], s) for name, s in CONSTANT_SPREADS.items() if name in lead.values()}
        unbound = {("xd2", "xq1")} if "xq2" in self._given else set()
        pairs = [
            (lead.get(a, a), lead.get(b, b)) for a, b in _ORDER if {a, b} <= set(self._given) and (a, b) not in unbound
        ]
        self._order = [(a, b) for a, b in pairs if a != b and self._given[a] <= self._given[b]]
        self.constants = list(constants)
        self.priors = constants | REGULATORS | NOISE | WIRING | instruments
        self.names = list(self.priors)
        self._centres, self.spreads, self._signed = np.array(list(self.priors.values()), float).T

    def values(self, point: Array) -> dict[str, float]:
        moved = point * self.spreads
        values = np.where(self._signed, self._centres + moved, self._centres * np.exp(moved))
        return dict(zip(self.names, values.tolist(), strict=True))

    def machine(self, values: dict[str, float]) -> PhasorMachine:
        """Those constants that have moved give way to keep the order. Raises ValueError if that is not enough."""
        moved = {name: values[name] for name in self.constants if values[name] != self._given[name]}
        new: dict[str, Any] = self._given | moved
        for small, large in self._order:
            if small in moved:
                new[small] = min(new[small], new[large] / _APART)
        for small, large in reversed(self._order):
            if large in moved:
                new[large] = max(new[large], new[small] * _APART)
        for name, leader in self._leaders.items():
            if name != leader and leader in moved:
                new[name] = self._given[name] / self._given[leader] * new[leader]
        return self._kind(**new)

    def indices(self, names: Iterable[str]) -> list[int]:
        return [self.names.index(name) for name in names]
