"""From a fit to a unit: which constants the data has pinned down, and the tolerances that it supports."""

import math
from typing import Any

import numpy as np
from msgspec.structs import asdict, replace

from rotorwatch.calibration.likelihood import Likelihood
from rotorwatch.calibration.parameters import Parameters, leaders
from rotorwatch.calibration.result import Constant
from rotorwatch.devices.machines.models import ED1, Classical, Gentpf, PhasorMachine
from rotorwatch.devices.machines.unit import DATA_SHEET, NOT_GIVEN, Tolerance, Unit, phasor_machine, transformer_of
from rotorwatch.devices.quantities import Array

PINNED_WITHIN = 0.15
LEAST_WIDTH = 0.02  # instrument transformers, and the model itself, are no better than this
GENTPF_XQ_DOUBT = 0.03  # on simulated round rotors of GENTPF and GENTPJ, xq came out about this much too high
FIELD_CONSTANTS = ("xd", "Td10")  # without a field measurement, the exciter can stand in for either
TRANSIENTS = ("H", "xd2", "xq1", "xq2", "Tq10")  # those that move the angle in a swing
SUDDEN_POWER = 0.01
LOSS_WIDENING_PER_S = 75.0  # half as wide again with a fifth of 30 frames/s lost
FIGURES = 4
CONFIRMING_RMS, CONFIRMING_MOST = 0.9, 1.6  # of the moves, in half-widths


def stated_tolerance(unit: Unit) -> Tolerance:
    return DATA_SHEET if unit.tolerance is NOT_GIVEN else unit.tolerance


def _stated_width(unit: Unit, name: str) -> float:
    """[tolerance] has no key for the constants that hardly move the angle, so they have a data sheet's."""
    tolerance = stated_tolerance(unit)
    if name == _angle_reactance(unit):
        return tolerance.xq
    if name in ("S10", "S12"):
        return tolerance.saturation
    return tolerance.transients if name in TRANSIENTS else max(tolerance.transients, DATA_SHEET.transients)


def _angle_reactance(unit: Unit) -> str:
    return "xd1" if isinstance(unit.machine, Classical) else "xq"


def unknowable(likelihood: Likelihood) -> dict[str, str]:
    """The constants that these events cannot give, whatever the fit says, and what it would take."""
    signals, found = likelihood.signals, dict[str, str]()
    if not (np.isfinite(signals["field_voltage"]).any() or np.isfinite(signals["field_current"]).any()):
        found |= dict.fromkeys(FIELD_CONSTANTS, "a measured field voltage or field current")
    if not signals["has_angle"].any():
        found |= dict.fromkeys(("H", "xq", "xq1", "xq2", "Tq10", "Tq20"), "a log with the voltage's angle")
    elif signals["power_roughness"][signals["has_angle"]].max() < SUDDEN_POWER:
        # A swing that the turbine drives looks just like another inertia.
        found["H"] = "a sudden change of power that comes from the grid, such as a fault or a line trip"
    return {name: need for name, need in found.items() if name in likelihood.parameters.constants}


def pinned_widths(likelihood: Likelihood, point: Array, widths: Array) -> dict[str, float]:
    """The half-widths, as fractions, of the constants that the data knows better than the unit file, or refutes."""
    parameters, unit, pinned = likelihood.parameters, likelihood.unit, {}
    # A fault of a few frames, some of them lost, biases every event alike, which leaving one out cannot show.
    widening = 1 + LOSS_WIDENING_PER_S * float(np.mean(~likelihood.signals["seen"])) / unit.pmu.rate
    for index, name in enumerate(parameters.constants):
        width, moved = max(widths[index], LEAST_WIDTH), abs(point[index]) * parameters.spreads[index]
        better = width < min(PINNED_WITHIN, _stated_width(unit, name))
        refuted = width < min(moved, 1.5 * parameters.spreads[index])
        if (better or refuted) and name not in unknowable(likelihood):
            pinned[name] = math.expm1(width * widening)
    if "xq" in pinned and isinstance(unit.machine, Gentpf) and ED1 in unit.machine.states:
        pinned["xq"] = math.hypot(pinned["xq"], GENTPF_XQ_DOUBT)
    return pinned


def moves(parameters: Parameters, point: Array, pinned: dict[str, float]) -> dict[str, float]:
    """How far the fit puts each pinned constant from the unit file, as a fraction."""
    values = parameters.values(point)
    return {name: values[name] / parameters.priors[name].centre - 1 for name in pinned}


def confirms(moved: dict[str, float], pinned: dict[str, float]) -> bool:
    """Whether the fit is as close to the unit file as it would be if the file were right.

    Such a file is left as it is, since moving its constants would only add the fit's own error.
    """
    shares = np.array([moved[name] / width for name, width in pinned.items()])
    return bool(np.mean(shares**2) < CONFIRMING_RMS**2 and np.abs(shares).max() < CONFIRMING_MOST)


def rounded_machine(parameters: Parameters, point: Array, before: PhasorMachine) -> PhasorMachine:
    old, new = asdict(before), asdict(parameters.machine(parameters.values(point)))
    changed: dict[str, Any] = {name: float(f"{x:.{FIGURES}g}") for name, x in new.items() if x != old[name]}
    return type(before)(**old | changed)


def constants(before: Unit, after: PhasorMachine, pinned: dict[str, float]) -> list[Constant]:
    # The logs cannot tell the transformer's reactance from the machine's.
    outside = transformer_of(before)[0].imag * stated_tolerance(before).transformer_x
    found = []
    for name, leader in leaders(phasor_machine(before)).items():
        old, new, width = getattr(before.machine, name), getattr(after, name), pinned.get(leader)
        if width is None:
            found.append(Constant(name, old, new, _stated_width(before, name) * old, False))
        else:
            found.append(Constant(name, old, new, math.hypot(width * new, outside * name.startswith("x")), True))
    order = phasor_machine(before).__struct_fields__
    return sorted(found, key=lambda constant: order.index(constant.name))


def tolerance(before: Unit, pinned: dict[str, float]) -> Tolerance:
    """A key changes only with the constants that it stands for."""
    stated, lead = stated_tolerance(before), leaders(phasor_machine(before))
    transients = [lead[name] for name in TRANSIENTS if name in lead]
    widths = {
        "xq": pinned.get(_angle_reactance(before), stated.xq),
        "saturation": pinned.get("S10", stated.saturation),
        "transients": max(pinned.get(name, stated.transients) for name in transients),
    }
    return replace(stated, **{key: _rounded_up(width, getattr(stated, key)) for key, width in widths.items()})


def _rounded_up(width: float, stated: float) -> float:
    return stated if width == stated else min(math.ceil(1000 * width) / 1000, 1.0)


def widest(*tolerances: Tolerance) -> Tolerance:
    return Tolerance(**{key: max(getattr(each, key) for each in tolerances) for key in Tolerance.__struct_fields__})
