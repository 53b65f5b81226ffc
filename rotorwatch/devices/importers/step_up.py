"""A generator's step-up transformer, as a unit file states it.

PSS/E has an ideal ratio at each end and the impedance between them; winding 1 leads by ANG1. A unit file has the
impedance on the machine's side of one ratio.
"""

import math

from rotorwatch.devices.importers.raw import Case
from rotorwatch.devices.importers.records import Record
from rotorwatch.errors import InputError

_REMEDY = "import it without --high-side, for a PMU at its terminals"
_NO_SHIFT = "the raw file gives no phase shift; set shift_deg from the vector group, or delta_deg is offset by it"


def step_up(case: Case, bus: int, generator: Record, mva: float, notes: list[str]) -> dict[str, float]:
    """The [transformer] table, on the base `mva`."""
    at = case.layout.mbase
    if x := generator.number(at + 4, "XT", 0):
        notes += ["the transformer is the generator record's own; rated_kv is unknown, and is not used", _NO_SHIFT]
        scale = mva / case.mbase(generator)
        r, tap = generator.number(at + 3, "RT", 0), generator.positive(at + 5, "GTAP", 1)
        return {"high_kv": case.kilovolts(bus), "r": r * scale, "x": x * scale, "tap": tap, "shift_deg": 0}

    head, impedance, *windings = _own_transformer(case, bus, generator)
    ends = [abs(head.whole(end, "the bus number")) for end in range(2)]
    low = ends.index(bus)
    high_kv = case.kilovolts(ends[1 - low])
    if high_kv <= case.kilovolts(bus):
        raise InputError(f"{head.place}: its transformer leads to {high_kv:g} kV, so is no step-up; {_REMEDY}")
    if windings[0].number(case.layout.tab1, "TAB1", 0) or frozenset(ends) in case.corrected:
        raise InputError(f"{windings[0].place}: impedance correction tables are not read; {_REMEDY}")
    cw, cz = head.whole(4, "CW", 1), head.whole(5, "CZ", 1)
    if not {cw, cz} <= {1, 2, 3}:
        raise InputError(f"{head.place}: CW is {cw:g} and CZ is {cz:g}; each must be 1, 2 or 3")
    ratios = [_ratio(winding, cw, case.kilovolts(end)) for winding, end in zip(windings, ends, strict=True)]
    base = case.system_mva if cz == 1 else impedance.positive(2, "SBASE1-2", case.system_mva)
    r, x = impedance.number(0, "R1-2", 0), impedance.number(1, "X1-2")
    if cz == 3:  # the load loss in watts, and |Z|
        r /= base * 1e6
        if abs(r) > x:
            raise InputError(f"{impedance.place}: the load loss needs more than the whole impedance; check CZ")
        x = math.sqrt(x**2 - r**2)
    nominal = windings[0].number(1, "NOMV1", 0) / case.kilovolts(ends[0])
    if nominal and abs(nominal - 1) > 1e-3:
        notes.append(
            f"NOMV1 is {nominal:.4g} times its bus's base; r and x are taken on the winding voltage, "
            f"where some programs multiply them by {nominal**2:.4g}; check x against the nameplate"
        )
    if head.number(7, "MAG1", 0) or head.number(8, "MAG2", 0):
        notes.append("the transformer's magnetising current is neglected")
    if not (angle := windings[0].number(2, "ANG1", 0)):
        notes.append(_NO_SHIFT)
    scale, tap = ratios[low] ** 2 * mva / base, ratios[1 - low] / ratios[low]
    return {"high_kv": high_kv, "r": r * scale, "x": x * scale, "tap": tap, "shift_deg": angle if low else -angle}


def _own_transformer(case: Case, bus: int, generator: Record) -> list[Record]:
    """The one transformer that carries this machine's current and nothing else."""
    found, others = case.transformers[bus], set(case.attached[bus])
    if not found:
        raise InputError(f"the raw file has no transformer in service at bus {bus}; {_REMEDY}")
    if any(len(block) == 5 for block in found):
        raise InputError(f"its transformer has three windings; {_REMEDY}")
    if any(other is not generator and case.in_service(other) for other in case.generators[bus]):
        others.add("another generator")
    if len(found) > 1:
        others.add("another transformer")
    if others:
        raise InputError(
            f"bus {bus} is shared with {' and '.join(sorted(others))}, "
            f"so the high side's current is not this machine's; {_REMEDY}"
        )
    return found[0]


def _ratio(winding: Record, cw: int, bus_kv: float) -> float:
    """Per unit of the bus's base."""
    if cw == 2:
        return winding.positive(0, "WINDV", bus_kv) / bus_kv
    nominal = winding.positive(1, "NOMV") if cw == 3 and winding.number(1, "NOMV", 0) else bus_kv
    return winding.positive(0, "WINDV", 1) * nominal / bus_kv
