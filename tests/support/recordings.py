"""The simulated recordings, and a short way through the engine."""

import json
from pathlib import Path

import numpy as np

from rotorwatch.devices.frames import V_MAG, Rows
from rotorwatch.devices.link import LossyLink
from rotorwatch.devices.quantities import Array, wrap_degrees
from rotorwatch.replay.log import Log, Packets
from rotorwatch.replay.playback import Playback
from rotorwatch.replay.scoring import Score, Truth, load_truth
from rotorwatch.runtime.engine.core import FilterDesign

ROOT = Path(__file__).parents[2]
SIMULATED = ROOT / "tests/data/simulated"
FIELD = ROOT.parent / "shared/recordings/field"
NAMES = ("ieee14-g1", "kundur-g1", "kundur-g3", "npcc-g8")
CASES = {"clean": ("pmu.csv", None), "lossy": ("pmu-lossy.csv", None), "no-wait": ("pmu-lossy.csv", 0.0)}


def read_frames(path: Path) -> Array:
    return np.concatenate([packets.frames for packets in Log(path, None)])


def replay(design: FilterDesign, log: Path | Array, wait: float | None = None, link: LossyLink | None = None) -> Rows:
    packets = Log(log, None) if isinstance(log, Path) else [Packets(log, np.full(len(log), np.nan))]
    return np.concatenate(list(Playback(design, packets, wait, link)))


def rmse(rows: Rows, truth: Truth, rate: float) -> dict[str, float]:
    score = Score(truth, rate)
    score(rows)
    return score.rmse


def recording_errors(
    design: FilterDesign, name: str, case: str
) -> tuple[dict[str, float], dict[str, dict[str, float]]]:
    """Our RMSE, and the reference filters' on the same recording."""
    log, wait = CASES[case]
    rows, truth = replay(design, SIMULATED / name / log, wait), load_truth(SIMULATED / name / "truth.csv")
    return rmse(rows, truth, design.unit.pmu.rate), json.loads((SIMULATED / name / "reference.json").read_text())[case]


def band_coverage(rows: Rows, name: str) -> tuple[float, float]:
    """How often the angle's band and the speed's hold the truth, from 2 s on and outside the fault."""
    truth, voltage = load_truth(SIMULATED / name / "truth.csv"), read_frames(SIMULATED / name / "pmu.csv")[:, V_MAG]
    fault = truth["time"][voltage < 0.98 * voltage[0]]
    frame = np.searchsorted(truth["time"], rows["time"] - 1e-3)
    counted = (rows["time"] >= truth["time"][0] + 2) & (np.abs(rows["time"] - fault[0] - 0.1) > 0.15)
    angle = np.abs(wrap_degrees(rows["delta_deg"] - truth["delta_deg"][frame])) <= rows["delta_band_deg"]
    speed = np.abs(rows["speed_pu"] - truth["speed_pu"][frame]) <= rows["speed_band_pu"]
    return float(angle[counted].mean()), float(speed[counted].mean())


def field_figures(design: FilterDesign, log: Path) -> tuple[float, float]:
    """(mean speed less the PMU's mean frequency, the speed's spectral peak above 0.5 Hz), both in Hz."""
    speed = replay(design, log)["speed_pu"] * design.unit.machine.frequency_hz
    spectrum = np.abs(np.fft.rfft((speed - speed.mean()) * np.hanning(len(speed))))
    frequencies = np.fft.rfftfreq(len(speed), 1 / design.unit.pmu.rate)
    peak = frequencies[np.argmax(spectrum * (frequencies > 0.5))]
    return float(speed.mean() - read_frames(log)[:, 5].mean()), float(peak)
