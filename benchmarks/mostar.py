"""The estimated field voltage of a real machine against the measured one: python -m benchmarks.mostar"""

from benchmarks.tables import table
from rotorwatch import design_filter, load_unit
from tests.support.mostar import FOLDER, UNIT_FILE, field_agreement


def main() -> None:
    if not FOLDER.exists():
        print("The logs of ALSETLab/Mostar are not here, so the field voltage is not checked.")
        return
    design, rows = design_filter(load_unit(UNIT_FILE)), []
    for log in sorted(FOLDER.glob("*.csv")):
        found = field_agreement(design, log)
        rows.append([log.stem, found.means, f"{found.correlation:.3f}", found.scale, found.measured_range])
    table(["log", "means of 0.5 s", "correlation", "estimated / measured", "range of the measured"], rows)


if __name__ == "__main__":
    main()
