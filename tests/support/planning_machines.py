"""A steam unit and a hydro unit of a planning case, as any of the models."""

from typing import Any

from rotorwatch import Unit
from rotorwatch.files import convert

STEAM = {"rated_mva": 320, "rated_kv": 18, "H": 3.9, "ra": 0.003, "xd": 1.85, "xq": 1.76, "xd1": 0.29, "xq1": 0.48}
STEAM |= {"xd2": 0.21, "xq2": 0.21, "xl": 0.15, "Td10": 6.2, "Td20": 0.035, "Tq10": 0.7, "Tq20": 0.06}
STEAM |= {"S10": 0.08, "S12": 0.32}
HYDRO = {"rated_mva": 90, "rated_kv": 13.8, "H": 3.1, "ra": 0.004, "xd": 1.05, "xq": 0.68, "xd1": 0.33, "xq1": 0.68}
HYDRO |= {"xd2": 0.24, "xq2": 0.27, "xl": 0.16, "Td10": 7.4, "Td20": 0.045, "Tq10": 0, "Tq20": 0.09}
HYDRO |= {"S10": 0.11, "S12": 0.36}
OWN = {"gentpj": {"Kis": 0.05}, "genqec": {"Kw": 0.1}}
AIR_GAP_MODELS = ("gentpf", "gentpj", "genqec")


def planning_unit(model: str, constants: dict[str, Any] = STEAM, rate: float = 30, **changes: Any) -> Unit:
    machine = constants | OWN.get(model, {}) | {"model": model, "frequency_hz": 60, "D": 0} | changes
    for key in {"genrou": ["xq2"], "gensal": ["xq2", "xq1", "Tq10"]}.get(model, []):
        del machine[key]
    return convert({"name": model, "machine": machine, "pmu": {"rate": rate}}, Unit, model).with_defaults()
