"""A stabiliser that is fed the estimated speed, over a lossy and delayed link.

python examples/damping_controller.py [DESIGN.json]
"""

import math
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import curve_fit

import rotorwatch
from rotorwatch.rig.bench import Bench, Event, Exciter
from rotorwatch.rig.faults import Faults, FaultyLink
from rotorwatch.rig.plant import Plant

UNIT = Path(__file__).parent / "hil" / "kundur-g3.toml"
# A fast exciter of high gain, which is what leaves a machine short of damping.
EXCITER = Exciter(K=100, TA=1, TB=1, TE=0.02)
BENCH = Bench(duration=8, seed=1, exciter=EXCITER, event=(Event(kind="fault", at=1, length=0.1, size=0.5),))
LINK = Faults(seed=1, loss=0.2, delay_s=0.02, jitter_s=0.03)
GAIN, WASHOUT_S, LEAD_S, LAG_S = 6.0, 3.0, 0.3, 0.03
FIT_FROM_S = 1.5


def swing(design: rotorwatch.Design, gain: float, faults: Faults = LINK) -> tuple[np.ndarray, np.ndarray]:
    """Time, and the TRUE speed's deviation. The controller sees only estimates."""
    plant, link = Plant(design.unit, BENCH), FaultyLink[rotorwatch.Frame](faults)
    estimator = rotorwatch.Estimator(design, wait=0)  # a prediction now is worth more than a measurement later
    period, steady, lagged, history = 1 / design.unit.pmu.rate, 0.0, 0.0, []
    for _ in range(plant.frames):
        frame, truth = plant.step()
        history.append((frame.time, truth["speed_pu"] - 1))
        link.send(frame, frame.time)
        now = frame.time + 0.002  # just past this frame's deadline
        estimates = [e for arrival, packet in link.arrived(now) for e in estimator.push(packet, arrival)]
        for estimate in estimates + estimator.advance(now):
            slip = estimate.speed_pu - 1 if math.isfinite(estimate.speed_pu) else steady
            steady += (slip - steady) * period / WASHOUT_S
            lagged += (slip - steady - lagged) * -math.expm1(-period / LAG_S)
            plant.set_points(stabiliser_pu=gain * (lagged + LEAD_S / LAG_S * (slip - steady - lagged)))
    time, speed = np.array(history).T
    return time, speed


def ringdown(time: np.ndarray, speed: np.ndarray) -> tuple[float, float, float]:
    """Frequency (Hz) and damping ratio of the damped sine that fits best, and the RMS of the speed itself."""
    t, speed = time[time >= FIT_FROM_S] - FIT_FROM_S, speed[time >= FIT_FROM_S]

    def model(t: np.ndarray, decay: float, omega: float, a: float, b: float) -> np.ndarray:
        return np.exp(-decay * t) * (a * np.cos(omega * t) + b * np.sin(omega * t))

    (decay, omega, *_), _ = curve_fit(model, t, speed / np.abs(speed).max(), (0.5, 6.5, 0.5, 0.5))
    return omega / math.tau, decay / math.hypot(decay, omega), math.sqrt(np.mean(speed**2))


if __name__ == "__main__":
    design = (
        rotorwatch.load_design(sys.argv[1]) if sys.argv[1:] else rotorwatch.design_filter(rotorwatch.load_unit(UNIT))
    )
    for label, gain in (("without", 0.0), ("with", GAIN)):
        frequency, damping, rms = ringdown(*swing(design, gain))
        print(f"{label:8}the stabiliser: {frequency:.2f} Hz, damping ratio {damping:.1%}, RMS speed swing {rms:.2e} pu")
