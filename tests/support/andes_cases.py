"""The PSS/E cases that ANDES ships."""

import importlib.util
from pathlib import Path

CASES = {
    "kundur/kundur_full.dyr": "kundur/kundur.raw",
    "kundur/kundur_gencls.dyr": "kundur/kundur.raw",
    "ieee14/ieee14.dyr": "ieee14/ieee14.raw",
    "npcc/npcc_full.dyr": "npcc/npcc.raw",
    "wecc/wecc_full.dyr": "wecc/wecc.raw",
}


def andes_cases() -> Path | None:
    spec = importlib.util.find_spec("andes")
    return Path(spec.origin).parent / "cases" if spec else None
