"""The region in which a certificate holds: a polytope of (id, iq, E″d, E″q), and its image in the P–Q plane."""

from itertools import combinations

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from rotorwatch.devices.machines.models import ED1, PhasorMachine
from rotorwatch.devices.machines.steady import Phasors, at_rest
from rotorwatch.devices.machines.unit import Region
from rotorwatch.devices.quantities import Array

# The corners of a usual capability curve, as P + jQ per unit.
LANDMARKS = {
    "rated load at 0.85 lagging": 0.85 + 0.527j,
    "rated load": 1 + 0j,
    "rated load at 0.95 leading": 0.95 - 0.312j,
    "half load under-excited": 0.5 - 0.3j,
    "light load under-excited": 0.1 - 0.2j,
    "condenser operation, over-excited": 0.6j,
    "condenser operation, under-excited": 0 - 0.3j,
}
VOLTAGES = (0.95, 1.0, 1.05)
ROOM = np.array([0.06, 0.15, 0.04, 0.02])  # for swings about the steady states, on each axis
LEAST_ROOM = 0.005  # or a condenser, whose iq is 0, would be on the very edge
CUTS = ((-0.25, 0, 0, -1), (-0.6, 0, 0, -1), (0, 0, -0.7, -1))  # E″q is low only under load, and not with id < 0
# E″q is how strongly the angle shows in the residual, so the gains differ above and below this value of it.
SPLIT, OVERLAP = 0.7, 0.04
REAL_TQ10_S = 10.0  # a longer one is a placeholder
REAL_SATURATION = 0.6, 2.0  # S10 and S12; each is about twice a heavily saturated machine's


def unreal_saturation(machine: PhasorMachine) -> str | None:
    """Some published cases have a saturation that moves every steady state far from a real machine's."""
    s10, s12 = getattr(machine, "S10", 0), getattr(machine, "S12", 0)
    if not s10 or (s10 <= REAL_SATURATION[0] and s12 <= REAL_SATURATION[1]):
        return None
    return (
        f"the saturation, S10 = {s10:g} and S12 = {s12:g}, is far beyond a real machine's, which is near 0.1 and 0.4; "
        "check it against the open-circuit curve"
    )


def unreal_q_winding(machine: PhasorMachine) -> str | None:
    if ED1 not in machine.states or (seconds := getattr(machine, "Tq10", 0)) <= REAL_TQ10_S:
        return None
    return (
        f"T′q0 = {seconds:g} s is far beyond a real machine's, and an error of E′d that lasts so long cannot be told "
        "from one of the angle; check it, or use a salient model if there is no such winding"
    )


def doubts(machine: PhasorMachine) -> list[str]:
    """The constants that are allowed, but stand in the way of a design."""
    return [doubt for check in (unreal_saturation, unreal_q_winding) if (doubt := check(machine))]


def steady_phasors(machine: PhasorMachine, power: Phasors, voltage: float | Array) -> tuple[Phasors, Phasors]:
    """(I, E″) as the windings feel them, in the rotor's frame, at rest at P + jQ."""
    _, felt = at_rest(machine, np.asarray(voltage, complex), np.asarray(np.conj(power) / voltage, complex))
    return felt.current, felt.flux


def _coordinates(current: Phasors, flux: Phasors) -> Array:
    return np.stack([current.real, current.imag, flux.real, flux.imag], axis=-1)


def faces(region: Region) -> Array:
    """Rows (a, b) such that the polytope is a · (id, iq, E″d, E″q) ≤ b."""
    low, high = np.array([region.id, region.iq, region.ed2, region.eq2]).T
    return np.vstack([np.column_stack([-np.eye(4), -low]), np.column_stack([np.eye(4), high]), *region.cuts])


def corners(region: Region) -> Array:
    """The points at which four faces meet, inside all the others."""
    rows = faces(region)
    groups = rows[np.array(list(combinations(range(len(rows)), 4)))]
    groups = groups[np.abs(np.linalg.det(groups[:, :, :4])) > 1e-9]
    points = np.linalg.solve(groups[:, :, :4], groups[:, :, 4:])[:, :, 0]
    return np.unique(points[(points @ rows[:, :4].T <= rows[:, 4] + 1e-9).all(axis=1)].round(12), axis=0)


def cells(region: Region) -> list[Region | None]:
    """Where the gains for a high and for a low E″q must hold; None for those that the region never uses."""
    low, high = region.eq2
    return [
        replace(region, eq2=(max(low, SPLIT - OVERLAP), high)) if high >= SPLIT else None,
        replace(region, eq2=(low, min(high, SPLIT + OVERLAP))) if low < SPLIT else None,
    ]


def contains(region: Region, current: Phasors, flux: Phasors) -> NDArray[np.bool_]:
    rows = faces(region)
    inside = (_coordinates(current, flux) @ rows[:, :4].T <= rows[:, 4] + 1e-9).all(axis=-1)
    return np.asarray(inside & (np.abs(flux) <= region.e2_max))


def capability_region(machine: PhasorMachine, base: Region, leading: float = 1.0, room: float = 1.0) -> Region:
    """`base` with a polytope round the capability curve. `leading` scales the curve's under-excited side."""
    outline = np.array([*LANDMARKS.values(), 0.5 + 0.6j, 0.2 - 0.3j])
    outline = np.where(outline.imag < 0, outline.real + 1j * leading * outline.imag, outline)
    shares = np.linspace(0, 1, 9)[:, None, None]
    loads = (shares * outline[:, None] + (1 - shares) * outline).ravel()
    points = np.vstack([_coordinates(*steady_phasors(machine, loads, voltage)) for voltage in VOLTAGES])
    spare = np.maximum(room * ROOM, LEAST_ROOM)
    low, high = np.floor(100 * (points.min(0) - spare)) / 100, np.ceil(100 * (points.max(0) + spare)) / 100
    sides = {name: (float(low[i]), float(high[i])) for i, name in enumerate(("id", "iq", "ed2", "eq2"))}
    cuts = tuple((*map(float, cut), round(float((points @ cut).max() + 0.01 + room * ROOM[3]), 2)) for cut in CUTS)
    if base.e2_max == Region().e2_max:  # which is below E″ at rated load if x″ is large
        needed = np.hypot(points[:, 2], points[:, 3]).max() + LEAST_ROOM
        base = replace(base, e2_max=max(base.e2_max, float(np.ceil(100 * needed) / 100)))
    return replace(base, **sides, cuts=cuts)
