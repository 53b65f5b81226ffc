"""The mean-square growth of the kernel's error, for random machines and links: python -m benchmarks.stability"""

import numpy as np

from benchmarks.tables import table
from rotorwatch import NoDesignError, Unit, design_filter
from rotorwatch.files import convert
from tests.support.kernel_errors import Probe, points_in_region

MODELS = ("genrou", "gensal", "two-axis", "classical", "genroe", "gensae")
RATES = (5, 10, 25, 30, 60, 120, 50)
UNITS, POINTS = 9, 8


def random_unit(seed: int) -> Unit:
    draw, model = np.random.default_rng(seed).uniform, MODELS[seed % len(MODELS)]
    salient = model in ("gensal", "gensae")
    machine = {"model": model, "rated_mva": 500, "rated_kv": 20, "frequency_hz": 50 if draw() < 0.5 else 60}
    machine |= {"H": draw(2.5, 8), "D": draw(0, 2), "ra": draw(0, 0.005), "xd1": draw(0.25, 0.4)}
    if model != "classical":
        xd = draw(0.9, 1.4) if salient else draw(1.5, 2.3)
        machine |= {"xd": xd, "xq": xd * (draw(0.55, 0.7) if salient else draw(0.9, 0.98)), "Td10": draw(4, 9)}
    if model != "classical" and not salient:
        machine |= {"xq1": draw(0.4, 0.7), "Tq10": draw(0.4, 1.5)}
    if model.startswith("gen"):
        machine |= {"xl": draw(0.08, 0.15), "xd2": draw(0.17, 0.24), "Td20": draw(0.02, 0.06), "Tq20": draw(0.04, 0.1)}
        machine |= {"S10": draw(0.03, 0.15), "S12": draw(0.25, 0.6)}
    link = {"arrival_probability": round(draw(0.65, 0.98), 2), "mean_burst_frames": 1 + (draw() < 0.4)}
    settings = {"name": f"seed {seed}", "machine": machine, "pmu": {"rate": RATES[seed % len(RATES)]}, "link": link}
    return convert(settings, Unit, "a random unit").with_defaults()


def stability() -> None:
    rows, growths = [], []
    for seed in range(UNITS):
        unit = random_unit(seed)
        link = unit.link
        rows.append(
            [MODELS[seed % len(MODELS)], f"{unit.pmu.rate:g}", link.arrival_probability, link.mean_burst_frames]
        )
        try:
            probe = Probe(design_filter(unit))
        except NoDesignError:
            rows[-1] += ["no design", ""]
            continue
        points = points_in_region(probe.unit, np.random.default_rng(seed), POINTS)
        worst = [max(probe.growth(*point, activity) for point in points) for activity in (0, 1)]
        rows[-1] += [f"{growth:.4f}" for growth in worst]
        growths += worst
    table(["model", "frames/s", "arrival probability", "mean burst", "growth, calm", "growth, brisk"], rows)
    if max(growths) >= 1:
        raise SystemExit("a design was issued whose error grows")


if __name__ == "__main__":
    stability()
