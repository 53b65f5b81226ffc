"""Faults, lost fields and pole slips, and what must not pass for them: python -m benchmarks.stability_findings"""

import json
import sys
from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from benchmarks.tables import table
from rotorwatch import Design, design_filter, load_unit
from rotorwatch.devices.frames import FREQ, I_ANG, I_MAG, TIME, V_ANG, V_MAG
from rotorwatch.devices.machines.bench import Bench
from rotorwatch.devices.machines.instrument import ANGLE_NOISE_DEG, MAGNITUDE_NOISE
from rotorwatch.replay.log import Log
from rotorwatch.runtime.findings.events import final_states
from rotorwatch.runtime.findings.watched_engine import WatchedEngine
from tests.support import stability_cases as cases
from tests.support.recordings import FIELD, NAMES, ROOT, SIMULATED, read_frames
from tests.support.stability_cases import ALARMS, AT, DATA, battered, events_of, lossy, with_data_sheet

MACHINES = [
    SIMULATED / "kundur-g1/unit.toml",
    DATA / "slip-P60/unit.toml",
    SIMULATED / "ieee14-g1/unit.toml",
    ROOT / "examples/hydro-unit.toml",
]
SEEDS = range(10)
AMBIENT_S = 120


@cache
def designed(path: Path) -> Design:
    return design_filter(load_unit(path))


def spread(values: list[float], digits: int = 2) -> str:
    low, high = (f"{pick(values):.{digits}f}" for pick in (min, max)) if values else ("–", "–")
    return low if low == high else f"{low} to {high}"


def recordings() -> None:
    field, slip, rows = DATA / "field-lost-c", DATA / "slip-P60", []
    lost, apart = (json.loads((folder / "answers.json").read_text()) for folder in (field, slip))
    lost_at = lost["start"] + lost["units"]["steam-c"]["field_lost_s"]
    for kind, unit, log, since in (
        ("loss_of_excitation", field / "steam-c-datasheet.toml", field / "steam-c.csv", lost_at),
        ("pole_slip", slip / "unit.toml", slip / "pmu.csv", apart["start"] + apart["half_turn_apart_s"]),
    ):
        frames = read_frames(log)
        for name, logs in (("none", [frames]), ("20 %", [lossy(frames, seed) for seed in range(50)])):
            found = [event for each in logs for event in events_of(designed(unit), each, kind)[1]]
            slips = [event.details["slips"] for event in found if kind == "pole_slip"]
            delays = [event.raised - since for event in found]
            rows.append([kind, name, f"{len(found)} in {len(logs)}", spread(delays), spread(slips, 0)])
    table(["event", "loss", "raised", "after (s)", "slips"], rows)
    zones = cases.mho_times(load_unit(field / "steam-c-datasheet.toml"), read_frames(field / "steam-c.csv"))
    table(["mho zone", "entered (s)", "trips (s)"], [[n, *np.subtract(z, lost_at)] for n, z in enumerate(zones, 1)])


def simulated_failures() -> None:
    fields, slips = [], []
    for design in map(designed, MACHINES):
        unit, sheets = design.unit, [with_data_sheet(design, seed) for seed in SEEDS]
        for power, reactive in ((0.9, 0.2), (0.5, -0.1), (0.15, 0.1)):
            frames, truth = cases.simulated(unit, "loss-of-field", 14, power_pu=power, reactive_pu=reactive)
            runs = [events_of(sheet, lossy(frames, seed), *ALARMS, "misfit") for seed, sheet in enumerate(sheets)]
            found = [event for _, events in runs for event in events]
            delays = [event.raised - AT for event in found if event.kind == "loss_of_excitation"]
            counts, relay = (
                Counter(event.kind for event in found),
                min(zone[1] for zone in cases.mho_times(unit, frames)),
            )
            followed = [rows["time"][np.isfinite(rows["delta_deg"])].max() - AT for rows, _ in runs]
            held = np.mean([cases.coverage(rows, truth) for rows, _ in runs], axis=0)
            timing = [spread(delays, 1), relay - AT, cases.half_turns(truth).min(initial=np.inf) - AT]
            verdicts = [counts["pole_slip"], counts["misfit"], spread(followed, 1), *held]
            fields.append([unit.name, power, len(delays), *timing, *verdicts])
        for power in (0.9, 0.6):
            frames, truth = cases.simulated(unit, "pole-slip", 5, power_pu=power)
            runs = [events_of(sheet, lossy(frames, seed), *ALARMS, "misfit") for seed, sheet in enumerate(sheets)]
            found, turns = [event for _, events in runs for event in events], cases.half_turns(truth)
            raised = [event for event in found if event.kind == "pole_slip"]
            delays, counted = (
                [event.raised - turns[0] for event in raised],
                [event.details["slips"] for event in raised],
            )
            held = np.mean([cases.coverage(rows, truth) for rows, _ in runs], axis=0)
            others = len(found) - len(raised)
            slips.append([unit.name, power, len(raised), spread(delays), len(turns), spread(counted, 0), others, *held])
    start, bands = ["unit", "power", f"raised in {len(SEEDS)}", "after (s)"], ["angle in band", "speed in band"]
    table([*start, "mho trips", "slips at", "pole_slip", "misfit", "followed for", *bands], fields)
    table([*start, "slips", "counted", "other alarms", *bands], slips)


def margins() -> None:
    design, rows = designed(MACHINES[1]), []
    for length in (0.05, 0.1, 0.14, 0.17, 0.19, 0.2, 0.21, 0.22):
        frames, truth = cases.simulated(design.unit, "fault", 5, length, 0.0, power_pu=0.8)
        found = [events_of(with_data_sheet(design, seed), lossy(frames, seed), "disturbance")[1] for seed in SEEDS]
        margin = [event.details["stability_margin_deg"] for events in found for event in events]
        rows.append([length, len(cases.half_turns(truth)) > 0, sum(map(len, found)), spread(margin, 0)])
    table(["fault (s)", "slips", f"events in {len(SEEDS)}", "margin (°)"], rows)


def sound_recordings() -> Iterator[tuple[Path, Path]]:
    """(unit file, log), of those that are here."""
    shared = FIELD.parent
    yield from ((SIMULATED / name / "unit.toml", SIMULATED / name / "pmu.csv") for name in NAMES)
    for name in ("steam-a", "steam-b", "steam-c", "steam-d"):
        unit, others = DATA / f"field-lost-c/{name}-datasheet.toml", ("fault-kept", "governor-0.65", "exciter-1.1")
        yield from ((unit, log) for case in others for log in shared.glob(f"incidents/{case}/{name}.csv"))
        if name != "steam-c":
            yield unit, DATA / f"field-lost-c/{name}.csv"
    for log in sorted([*shared.glob("calibration/*/event-*.csv"), *shared.glob("calibration/*/check.csv")]):
        yield log.parent / "datasheet.toml", log
    for pattern in ("emt/three-*/pmu.csv", "emt/single-*/pmu.csv", "field/isone-*/pmu.csv", "field/contest-*/*.csv"):
        yield from ((log.parent / "unit.toml", log) for log in sorted(shared.glob(pattern)))
    yield from ((ROOT / "examples/mostar.toml", log) for log in sorted(FIELD.glob("mostar/*.csv")))
    yield from ((ROOT / "examples/itaipu.toml", log) for log in FIELD.glob("exports/itaipu-event.csv"))


def false_alarms() -> int:
    runs, alarms = Counter(), Counter()
    for unit, log in sound_recordings():
        design = designed(unit)
        frames = np.concatenate([packets.frames for packets in Log(log, design.unit)])
        for each in (frames, *(battered(frames, design.unit.pmu.rate, seed) for seed in SEEDS)):
            runs["recordings"] += 1
            alarms.update(
                f"{event.kind} in {log.parent.name}/{log.name}" for event in events_of(design, each, *ALARMS)[1]
            )
    for design in map(designed, MACHINES):
        for name, frames in cases.look_alikes(design.unit):
            logs = [frames, *(battered(frames, design.unit.pmu.rate, seed) for seed in SEEDS)]
            for seed, each in enumerate(logs):
                runs["look-alikes"] += 1
                found = events_of(with_data_sheet(design, seed), each, *ALARMS)[1]
                alarms.update(f"{event.kind} in {design.unit.name}: {name}" for event in found)
    table(["sound units", "runs"], list(runs.items()))
    table(["false alarm", "times"], list(alarms.items()) or [["none", 0]])
    return alarms.total()


def ambient_day() -> int:
    """Two minutes of a plant whose set-points wander, over and over, with fresh noise, spikes, loss and outages."""
    design, random = designed(MACHINES[0]), np.random.default_rng(0)
    rate = round(design.unit.pmu.rate)
    size = AMBIENT_S * rate
    wander = lfilter([1], [1, -0.97], random.standard_normal((2, size + 1))) * np.hanning(size + 1) ** 2

    def set_points(time: float) -> dict[str, float]:
        power, voltage = wander[:, round(time * rate)]
        return {"power_pu": 0.7 + 0.02 * power, "voltage_pu": 1 + 0.002 * voltage}

    spell = cases.steered(design.unit, Bench(duration=AMBIENT_S, power_pu=0.7, reactive_pu=0, noise=False), set_points)
    engine = WatchedEngine([with_data_sheet(design, 0)], live=False)
    for hour in range(24):
        frames = np.tile(spell[:size], (3600 // AMBIENT_S, 1))
        frames[:, TIME] = 3600 * hour + np.arange(len(frames)) / rate
        drift = frames[:, [TIME]] / 100  # the grid's frequency strays by 0.03 Hz
        frames[:, [FREQ]] += 0.03 * np.cos(drift)
        frames[:, [V_ANG, I_ANG]] += 1080 * np.sin(drift) + random.normal(0, ANGLE_NOISE_DEG, (len(frames), 2))
        frames[:, [V_MAG, I_MAG]] *= random.normal(1, MAGNITUDE_NOISE, (len(frames), 2))
        engine.feed(battered(frames, rate, hour))
    counts = Counter(event.kind for event in final_states(engine.take_events()))
    table(["in an ambient day", "events"], [[kind, counts[kind]] for kind in (*ALARMS, "disturbance", "misfit")])
    return sum(counts[kind] for kind in ALARMS)


def main() -> None:
    recordings()
    simulated_failures()
    margins()
    if false_alarms() + ambient_day():
        sys.exit("A sound unit raised an alarm.")


if __name__ == "__main__":
    main()
