"""The new unit file: the old one, with its comments and other tables, and with the new constants and tolerances."""

import tomlkit
from msgspec.structs import asdict

from rotorwatch.calibration.result import Calibration


def calibrated_text(original: str, result: Calibration) -> str:
    """`original` is the text of the file that `result.before` was read from."""
    document = tomlkit.parse(original)
    machine = document.setdefault("machine", {})
    for constant in result.constants:
        if constant.after != constant.before:
            machine[constant.name] = constant.after
    tolerance = document.setdefault("tolerance", tomlkit.table())
    for key, value in asdict(result.after.tolerance).items():
        if tolerance.get(key) != value:
            tolerance[key] = value
    return tomlkit.dumps(document)
