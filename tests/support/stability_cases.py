"""Simulated units that lose their field or slip, others that only look so, and a relay to compare with."""

import math
from collections.abc import Callable, Iterator
from types import SimpleNamespace

import numpy as np
from msgspec.structs import replace

from rotorwatch import Unit
from rotorwatch.devices.frames import I_ANG, I_MAG, TIME, V_ANG, V_MAG, Rows
from rotorwatch.devices.machines import bench
from rotorwatch.devices.machines.bench import Bench, Exciter, Network
from rotorwatch.devices.machines.plant import Plant
from rotorwatch.devices.machines.unit import DATA_SHEET, pmu_bases, transformer_of
from rotorwatch.devices.quantities import Array, wrap_degrees
from rotorwatch.replay.scoring import Truth
from rotorwatch.runtime.engine.core import FilterDesign
from rotorwatch.runtime.findings.events import Event, final_states
from rotorwatch.runtime.findings.settings import FindingSettings
from rotorwatch.runtime.findings.watched_engine import WatchedEngine
from tests.support.calibration_cases import data_sheet
from tests.support.outages import load_rejection, run
from tests.support.recordings import ROOT
from tests.support.spikes import with_spikes

DATA = ROOT / "tests/data/stability"
ALARMS = ("loss_of_excitation", "pole_slip")
AT = 2.0
FAST_EXCITER = Exciter(K=200, TA=1, TB=1, TE=0.03)


def events_of(
    design: FilterDesign, frames: Array, *kinds: str, settings: FindingSettings | None = None
) -> tuple[Rows, list[Event]]:
    engine = WatchedEngine([design], settings=settings, live=False)
    rows = engine.feed(frames)
    return rows, [event for event in final_states([*engine.take_events(), *engine.standing()]) if event.kind in kinds]


def borrowing(design: FilterDesign, unit: Unit) -> FilterDesign:
    """The design's gains for a similar unit, which saves designing."""
    return SimpleNamespace(unit=replace(unit, tolerance=DATA_SHEET), gain=design.gain, schedule=design.schedule)


def with_data_sheet(design: FilterDesign, seed: int) -> FilterDesign:
    return borrowing(design, data_sheet(np.random.default_rng(seed), design.unit))


def lossy(frames: Array, seed: int, loss: float = 0.2) -> Array:
    return frames[np.random.default_rng(seed).random(len(frames)) >= loss]


def battered(frames: Array, rate: float, seed: int) -> Array:
    """With 1 % of spikes, 20 % loss, and an outage of 0.2 to 2 s in every 15 s."""
    random, kept = np.random.default_rng(seed), np.ones(len(frames), bool)
    for first in random.integers(len(frames), size=math.ceil(len(frames) / (15 * rate))):
        kept[first : first + round(random.uniform(0.2, 2) * rate)] = False
    return lossy(with_spikes(frames, seed)[kept], seed)


def simulated(unit: Unit, kind: str, duration: float, length=None, size=None, **settings) -> tuple[Array, Truth]:
    event = bench.Event(kind=kind, at=AT, length=length, size=size)
    return run(Plant(unit, Bench(duration=duration, event=(event,), **settings)))


def half_turns(truth: Truth) -> Array:
    """When the rotor passes 180° from where the grid's voltage was at the start."""
    turns = np.abs(np.unwrap(truth["delta_deg"], period=360) + 180) // 360
    return truth["time"][1:][np.diff(np.maximum.accumulate(turns)) > 0]


def coverage(rows: Rows, truth: Truth) -> tuple[float, float]:
    """How often the bands of the angle and the speed hold the truth, in the rows that have an estimate."""
    rows = rows[np.isfinite(rows["delta_deg"]) & (rows["time"] > AT)]
    frame = np.searchsorted(truth["time"], rows["time"] - 1e-3)
    angle = np.abs(wrap_degrees(rows["delta_deg"] - truth["delta_deg"][frame])) <= rows["delta_band_deg"]
    return angle.mean(), np.mean(np.abs(rows["speed_pu"] - truth["speed_pu"][frame]) <= rows["speed_band_pu"])


def steered(unit: Unit, settings: Bench, set_points: Callable[[float], dict[str, float]]) -> Array:
    plant, frames = Plant(unit, settings), []
    for _ in range(plant.frames):
        frames.append(plant.step()[0])
        plant.set_points(**set_points(frames[-1].time))
    return np.array(frames, float)


def shutdown(unit: Unit) -> Array:
    """The load is run down, the breaker opens, and the field is taken off."""
    frames = steered(unit, Bench(duration=14, power_pu=0.3, reactive_pu=0), lambda t: {"power_pu": 0.3 * (t < AT)})
    after = frames[:, TIME] > 8
    frames[after, I_MAG] = 0
    frames[after, V_MAG] *= np.exp((8 - frames[after, TIME]) / 2)
    return frames


def look_alikes(unit: Unit) -> Iterator[tuple[str, Array]]:
    """Each has a falling field, a reversing power or a running rotor, in a unit that is sound and in step."""
    for house_load in (0, 0.05):
        yield f"load rejection to {house_load:g} pu", load_rejection(unit, house_load)[0]
    yield "shutdown", shutdown(unit)
    yield "power down by 0.7 pu", simulated(unit, "power-step", 8, size=-0.7)[0]
    yield "capacitor switched in", simulated(unit, "load-step", 8, size=-0.6, power_pu=0.5)[0]
    for name, exciter in (("slow", Exciter()), ("fast", FAST_EXCITER)):
        frames = simulated(unit, "voltage-step", 8, size=-0.08, exciter=exciter, power_pu=0.4, reactive_pu=0.3)[0]
        yield f"voltage set 8 % lower, {name} exciter", frames
    yield "under-excited, fault", simulated(unit, "fault", 6, 0.08, power_pu=0.6, reactive_pu=-0.3)[0]
    for reactive in (-0.4, 0.6):
        frames = simulated(unit, "fault", 6, 0.5, 0.4, power_pu=0, reactive_pu=reactive)[0]
        yield f"condenser at {reactive:g} pu, long fault", frames
    yield "light load, long bolted fault", simulated(unit, "fault", 6, 0.3, 0.0, power_pu=0.15)[0]
    for hertz in (0.2, 1.1):

        def forcing(time: float, hertz: float = hertz) -> dict[str, float]:
            return {"stabiliser_pu": 0.1 * math.sin(math.tau * hertz * time) * (time > AT)}

        yield f"exciter forced at {hertz:g} Hz", steered(unit, Bench(duration=12, power_pu=0.6), forcing)
    fault = simulated(unit, "fault", 6, 0.1, 0.1, grid=Network(x=0.1, line_x=0.3))[0]
    for step in (40, 120, 180, -90):
        frames = fault.copy()
        frames[len(frames) // 2 :, [V_ANG, I_ANG]] += step
        yield f"clock step of {step}° in a swing", frames
    for turn in (30, -30, 180):
        yield f"current turned by {turn}°, fault", fault + turn * np.eye(fault.shape[1])[I_ANG]


def mho_times(unit: Unit, frames: Array) -> list[tuple[float, float]]:
    """When V/I enters each zone of an offset mho relay, and when that zone trips; infinity for never.

    Both circles hang x′d/2 below the origin. Zone 1 is 1 pu across and waits 0.1 s; zone 2 is xd and waits 0.5 s.
    """
    (kilovolts, amperes), time, found = pmu_bases(unit), frames[:, TIME], []
    ratio = frames[:, V_MAG] / kilovolts / (frames[:, I_MAG] / amperes)
    impedance = ratio * np.exp(1j * np.radians(frames[:, V_ANG] - frames[:, I_ANG])) + transformer_of(unit)[0]
    for diameter, delay in ((1.0, 0.1), (unit.machine.xd, 0.5)):
        inside = np.abs(impedance + 0.5j * (unit.machine.xd1 + diameter)) < diameter / 2
        entered = np.maximum.accumulate(np.where(inside & ~np.roll(inside, 1), time, -np.inf))
        trips = inside & (time - entered >= delay - 1e-3)
        found.append((time[inside].min(initial=np.inf), time[trips].min(initial=np.inf)))
    return found
