"""The example of Xu and Van Dooren."""

import numpy as np

from rotorwatch import design_plant, load_plant
from rotorwatch.papers.xu_van_dooren_lmi import inequality
from tests.support.recordings import ROOT

EXAMPLE = ROOT / "examples/papers/xu-van-dooren.toml"
PUBLISHED = {
    "P1": np.array([[1.1184, -1.2419], [-1.2419, 4.4571]]),
    "P2": np.array([[22.6096, -30.6174], [-30.6174, 56.7138]]),
    "Q1": np.array([[1.6058, -2.5660], [-2.5660, 8.0843]]),
    "Q2": np.array([[51.4539, -79.8173], [-79.8173, 147.5590]]),
    "Z": np.array([[7.4073, -11.0126], [-2.6541, 18.6921]]),
    "epsilon": np.array([1.1154, 0.4265, 0.3666]),
}


def rows() -> list[tuple[str, str, str, str, str]]:
    """(example, figure, published, reproduced, remark)."""
    plant, name = load_plant(EXAMPLE), "Xu and Van Dooren"
    figures = design_plant(plant).figures
    largest = np.linalg.eigvalsh(inequality(plant.plant(), **PUBLISHED, gamma=1.5))[-1]
    L = "; ".join(f"{a:.4f} {b:.4f}" for a, b in np.linalg.solve(PUBLISHED["P2"], PUBLISHED["Z"]))
    return [
        (
            name,
            "Largest eigenvalue of (22)",
            "negative",
            f"{largest:.4f}".replace("-", "−"),
            "For the published solution, at γ = 1.5.",
        ),
        (
            name,
            "L",
            "[0.9826 −0.1516; 0.4836 0.2478]",
            f"[{L}]".replace("-", "−"),
            "From the published P2 and Z. The gain for the least γ is another.",
        ),
        (
            name,
            "γ",
            "1.5, as a requirement",
            f"{figures['gamma']:.4f}",
            f"The least γ. It bounds squared norms; its root is {figures['l2_gain']:.4f}.",
        ),
    ]
