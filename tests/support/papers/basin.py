"""The delayed oscillator of Basin, Shi, Calderon-Alvarez and Wang."""

from functools import cache
from pathlib import Path

import numpy as np

from rotorwatch.papers.plant_file import PlantDesign, design_plant, load_plant

EXAMPLES = Path(__file__).parents[3] / "examples" / "papers"
PUBLISHED = {"theorem-1": "0.1614", "theorem-2": "0.29106", "conventional": "1.46202"}


@cache
def example_design(name: str) -> PlantDesign:
    return design_plant(load_plant(EXAMPLES / f"basin-{name}.toml"))


def ratios(design: PlantDesign, until: float = 10) -> tuple[float, float]:
    """The paper's experiment with the error counted up to `until`, and the history as its integral, 10, or as 2."""
    t = np.linspace(0, 10, 4001)
    s = np.maximum(t - 5, 0)
    x1 = 1 + t - s**2 / 2 + s - np.log1p(s)  # the plant's motion, in closed form
    w1, w2 = 1 / (1 + t) ** 2, 2 / (2 + t) ** 2
    error = np.trapezoid((x1 - design.run(t, x1 + w2)["z1"]) ** 2 * (t <= until), t)
    noise = np.trapezoid(w1**2 + w2**2, t)
    return float(np.sqrt(error / (noise + 10))), float(np.sqrt(error / (noise + 2)))


def rows() -> list[tuple[str, str, str, str, str]]:
    """(example, figure, published, reproduced, remark)."""
    table = []
    for name, published in PUBLISHED.items():
        design = example_design(name)
        example, (defined, pointwise) = f"Basin et al., {name.replace('theorem-', 'Theorem ')}", ratios(design)
        near = abs(pointwise / float(published) - 1) < 0.01
        remark = (
            f"Not reproduced as the paper defines it. Counting the history as 2 in place of 10 gives {pointwise:.4f}"
            + (", within 1 %." if near else ", no match either.")
        )
        if name == "theorem-1":
            remark += f" The error up to time 5, before P₁ acts, gives {ratios(design, 5)[0]:.3f} by itself."
        if name == "theorem-2":
            remark += " The paper's Ψ divides by zero at time 1, so the figure depends on the smoothing, here 0.1."
        level, from_rest = design.figures["level"], design.figures["level_from_rest"]
        verdict = "Holds" if level <= 1.1 else "Does not hold"
        table += [
            (example, "error ratio in one run", published, f"{defined:.4f}", remark),
            (
                example,
                "worst-case level",
                "1.1, said to be exceeded" if name == "conventional" else "1.1",
                f"{level:.3f}",
                f"{verdict} at 1.1, with x(0) counted; {from_rest:.3f} from rest. Both include a margin of 1 %.",
            ),
        ]
    return table
