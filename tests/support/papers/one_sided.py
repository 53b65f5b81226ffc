"""Examples 1 to 4 of the thesis."""

from msgspec.structs import replace

from rotorwatch.papers.plant_file import design_plant, load_plant
from tests.support.recordings import ROOT


def _figures(example: int, **changes: object) -> dict[str, float]:
    plant = load_plant(ROOT / f"examples/papers/thesis-example-{example}.toml")
    return design_plant(replace(plant, **changes)).figures


def _condition(figures: dict[str, float]) -> str:
    verdict = "is proved" if figures["condition_proved"] else "fails, so nothing is guaranteed"
    return f"For the P found, φ needs ρ ≥ {figures['rho_phi']:.4f}: the one-sided condition {verdict}."


def rows() -> list[tuple[str, str, str, str, str]]:
    """(example, figure, published, reproduced, remark)."""
    one, two, three, four = map(_figures, (1, 2, 3, 4))
    free_q, other_epsilon = _figures(2, Q=None), _figures(3, epsilon=40.0)
    table = [
        (1, "ρ", "0.8231", f"{one['rho']:.4f}", _condition(one)),
        (
            2,
            "ρ",
            "0.9053",
            f"not reproduced: {two['rho']:.4f}",
            f"With the stated Q = 0.3 I, (3.25) forces ρ < {(0.3 - 0.25**2) / 2:.5f}. "
            f"With Q free, ρ is {free_q['rho']:.4f}.",
        ),
        (2, "μ", "0.2604", f"not reproduced: {two['mu']:.4f}", "The least μ is ‖D‖/√ε; the published one is above it."),
        (
            3,
            "ρ",
            "0.225",
            f"{three['rho']:.4f}",
            f"Agrees to 0.001. {_condition(three)} At ε = 40 it is "
            f"{'proved' if other_epsilon['condition_proved'] else 'not proved either'}.",
        ),
        (3, "μ", "0.3063", f"{three['mu']:.4f}", "Agrees to 0.0001."),
        (4, "ρ", "0.823", f"{four['rho']:.4f}", _condition(four)),
    ]
    gains = ("Thesis, Examples 1–4", "L", "four gains", "not reproduced", "The costs do not single out one gain.")
    return [*((f"Thesis, Example {row[0]}", *row[1:]) for row in table), gains]
