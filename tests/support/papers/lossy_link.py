"""Examples 5 and 6 of the thesis."""

import numpy as np

from rotorwatch.design.lipschitz_lmi import solve_lipschitz
from rotorwatch.devices.quantities import spectral_radius
from tests.support.thesis_cases import EXAMPLE_5, EXAMPLE_6


def rows() -> list[tuple[str, str, str, str, str]]:
    """(example, figure, published, reproduced, remark)."""
    published = solve_lipschitz(EXAMPLE_5, np.array([[0.002], [0.0021]])).mu
    radius = spectral_radius(EXAMPLE_6.A - 0.8 * np.array([[0.0567], [0.0558]]) @ EXAMPLE_6.C)
    least_5, least_6 = (f"{solve_lipschitz(plant).mu:.4f}" for plant in (EXAMPLE_5, EXAMPLE_6))
    return [
        (
            "Thesis, Example 5",
            "μ",
            "0.5, as a requirement",
            least_5,
            f"Met; the published gain is certified at {published:.3f}.",
        ),
        ("Thesis, Example 6", "μ", "0.5, as a requirement", least_6, "Met."),
        (
            "Thesis, Example 6",
            "L",
            "(0.0567, 0.0558)",
            "not reproduced",
            f"That gain has ρ(A − γ̄LC) = {radius:.4f}, and the theorem needs less than {8**-0.5:.4f}.",
        ),
    ]
