"""The example of Fridman, Shaked and Xie."""

from pathlib import Path

from msgspec.structs import replace

from rotorwatch.errors import NoDesignError
from rotorwatch.papers.plant_file import design_plant, load_plant

EXAMPLES = Path(__file__).parents[3] / "examples" / "papers"
TABLE_I = {0: "0.77", 0.3: "0.9716", 0.5: "1.2895", 0.6: "1.6545", 0.7: "2.5125", 0.778: "4.4899"}


def least(variant: str = "", **changes: list[float]) -> str:
    plant = replace(load_plant(EXAMPLES / f"fridman-shaked-xie{variant}.toml"), **changes)
    try:
        return f"{design_plant(plant, solver='clarabel').figures['gamma']:.4f}"
    except NoDesignError:
        return "no solution"


def rows() -> list[tuple[str, str, str, str, str]]:
    """(example, figure, published, reproduced, remark)."""
    one, two, table = (f"Fridman, Shaked and Xie, {part}" for part in ("Theorem 1", "Theorem 2", "Table I"))
    found = {rate: least(delay_rates=[rate] * 2) for rate in (*TABLE_I, 0.78, 0.79)}
    lower = "Not reproduced: ours is lower, and certified. The cause is not known."
    clash = "Not reproduced: the paper's text gives 0.7869 for the same case."
    return [
        (two, "γ", "0.7869", found[0], "Close, and lower. The paper quotes 0.7843 from an earlier method."),
        *((table, f"γ at d = {d}", gamma, found[d], lower if d else clash) for d, gamma in TABLE_I.items()),
        (two, "γ at d = 0.78", "no solution", found[0.78], "Not reproduced: our limit lies between 0.78 and 0.79."),
        (two, "γ at d = 0.79", "no solution", found[0.79], "Reproduced."),
        (one, "γ at h = (0.4, 0.5)", "0.6784", least("-delay-dependent"), lower),
        (one, "γ at h = 1.35", "a solution exists", least("-long-delays"), "Reproduced."),
        (
            "Fridman, Shaked and Xie, their plant",
            "γ at h = (0.4, 0.5), any rate",
            "none",
            least("-varying"),
            "By the direct criterion, which is not the paper's: Theorem 1 fails for delays that vary.",
        ),
    ]
