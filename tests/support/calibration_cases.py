"""Machines, data sheets and events drawn at random, and how well a calibrated unit then does."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict, replace

from rotorwatch.calibration.events import EventFinder
from rotorwatch.calibration.procedure import calibrate_on
from rotorwatch.calibration.result import Calibration
from rotorwatch.devices.machines.bench import Bench, Event, Exciter, Governor, Network
from rotorwatch.devices.machines.models import Genrou, Gensal, PhasorMachine
from rotorwatch.devices.machines.plant import Plant
from rotorwatch.devices.machines.unit import Pmu, Unit
from rotorwatch.devices.quantities import Array, wrap_degrees
from rotorwatch.replay.log import Packets
from rotorwatch.replay.scoring import SETTLING_S, Truth
from rotorwatch.runtime.engine.core import FilterDesign
from tests.support.outages import run
from tests.support.recordings import ROOT, replay

STEAM_A = ROOT / "tests/data/calibration/steam-a"
WRONG_ON_A_DATA_SHEET = ("H", "xd", "xq", "xd1", "xq1", "xd2", "Td10", "Tq10", "Td20", "Tq20", "xq2")
RATING = {"rated_mva": 200, "rated_kv": 18, "frequency_hz": 60, "D": 0, "ra": 0.003}


class Figures(NamedTuple):
    """Of the angle from SETTLING_S on, in degrees."""

    rmse: float
    in_band: float
    median_band: float


def random_unit(random: np.random.Generator, salient: bool, rate: float) -> Unit:
    draw = random.uniform
    shared = RATING | {"H": draw(2.5, 7), "xl": draw(0.08, 0.14), "xd2": draw(0.19, 0.25), "xd1": draw(0.3, 0.42)}
    shared |= {"Td10": draw(5, 9), "Td20": draw(0.025, 0.06), "Tq20": draw(0.04, 0.09)}
    shared |= {"S10": (s10 := draw(0.04, 0.12)), "S12": s10 * draw(3, 4.5)}
    if salient:
        machine = Gensal(**shared, xd=(xd := draw(0.9, 1.3)), xq=xd * draw(0.58, 0.7))
    else:
        q_axis = {"xq1": draw(0.45, 0.8), "Tq10": draw(0.3, 1.2)}
        machine = Genrou(**shared, **q_axis, xd=(xd := draw(1.6, 2.2)), xq=xd * draw(0.9, 0.98))
    return Unit(name="drawn", machine=machine, pmu=Pmu(rate=rate)).with_defaults()


def data_sheet(random: np.random.Generator, unit: Unit) -> Unit:
    """Ten constants or so are each 10 to 20 % off."""
    while True:
        values = asdict(unit.machine)
        for name in WRONG_ON_A_DATA_SHEET:
            if name in values:
                values[name] *= 1 + float(random.choice([-1, 1])) * random.uniform(0.1, 0.2)
        if values.get("Tq10") == 0:  # a salient machine has no x′q of its own
            values["xq1"] = values["xq"]
        try:
            return replace(unit, machine=type(unit.machine)(**values))
        except ValueError:
            continue


def random_events(random: np.random.Generator, unit: Unit, seconds: float = 15.0) -> list[tuple[Array, Truth]]:
    """Three faults, a line trip and one more fault to check on, at different loads under one exciter and governor."""
    draw, found = random.uniform, []
    exciter = Exciter(K=draw(30, 200), TA=draw(1, 3), TE=draw(0.02, 0.3), EMAX=draw(4.5, 7))
    governor = Governor(R=draw(0.04, 0.06), T1=draw(0.1, 0.6), T2=draw(1, 2.5), T3=draw(4, 9))
    grid = Network(x=draw(0.08, 0.15), line_x=draw(0.15, 0.35))
    for kind in ("fault", "line-trip", "fault", "fault", "fault"):
        sizes = {"length": draw(0.05, 0.1), "size": draw(0.3, 0.7)} if kind == "fault" else {}
        bench = Bench(
            duration=seconds,
            seed=int(random.integers(1 << 30)),
            power_pu=draw(0.4, 0.9),
            reactive_pu=draw(-0.05, 0.3),
            grid=grid,
            exciter=exciter,
            governor=governor,
            event=(Event(kind=kind, at=draw(0.25, 0.28) * seconds, **sizes),),
        )
        found.append(run(Plant(unit, bench)))
    return found


def calibrated(unit: Unit, logs: list[Array], field_currents: list[Array] | None = None) -> Calibration:
    finder = EventFinder(unit)
    for number, frames in enumerate(logs):
        field_current = field_currents[number] if field_currents else None
        finder.read(f"log-{number + 1}", [Packets(frames, np.full(len(frames), np.nan), field_current)])
    return calibrate_on(unit, finder)


def with_gains_of(design: FilterDesign, unit: Unit) -> FilterDesign:
    """Saves the seconds that a design takes. The gains hardly depend on constants that are this close."""
    unit = replace(design.unit, machine=unit.machine, tolerance=unit.tolerance)
    return SimpleNamespace(unit=unit, gain=design.gain, schedule=design.schedule)


def figures(design: FilterDesign, frames: Array, truth: Truth) -> Figures:
    rows = replay(design, frames)
    rows = rows[rows["time"] >= truth["time"][0] + SETTLING_S]
    errors = wrap_degrees(rows["delta_deg"] - truth["delta_deg"][np.searchsorted(truth["time"], rows["time"] - 1e-3)])
    bands = rows["delta_band_deg"]
    return Figures(float(np.sqrt(np.mean(errors**2))), float(np.mean(np.abs(errors) <= bands)), float(np.median(bands)))


def within_their_widths(result: Calibration, true: PhasorMachine) -> list[bool]:
    return [abs(c.after - getattr(true, c.name)) <= c.half_width for c in result.constants if c.pinned]
