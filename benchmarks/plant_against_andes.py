"""The virtual PMU's plant against ANDES, through a fault: python -m benchmarks.plant_against_andes [--save]

ANDES solves its own power flow and uses its own GENROU, SEXS and TGOV1. --save renews the result that the tests read.
"""

import cmath
import sys

import numpy as np
from msgspec.structs import asdict

from benchmarks.tables import table
from tests.support.single_machine import BENCH, FAULT, SAVED, UNIT, differences

TIMES = np.arange(301) / UNIT.pmu.rate


def run_andes():
    import andes

    andes.config_logger(40)
    system, m, grid = andes.System(default_config=True, no_output=True), UNIT.machine, BENCH.grid
    # With a rating of 100 MVA, the machine's per unit is ANDES's.
    rating = {"Sn": 100, "Vn": 20}
    bus = 1 - 1j * (grid.x + grid.line_x / 2) * complex(BENCH.power_pu, -BENCH.reactive_pu)
    for index in (1, 2, 3):
        system.add("Bus", {"idx": index, "Vn": 20})
    for start, x in ((1, grid.x), (2, grid.line_x), (2, grid.line_x)):
        system.add("Line", {"bus1": start, "bus2": start + 1, "r": 0, "x": x, "Vn1": 20, "Vn2": 20})
    system.add("PV", {"idx": 1, "bus": 1, "p0": BENCH.power_pu, "v0": 1, **rating})
    system.add("Slack", {"idx": 2, "bus": 3, "v0": abs(bus), "a0": cmath.phase(bus), **rating})
    constants = {key: getattr(m, key) for key in "D ra xl xd xq xd1 xq1 xd2 Td10 Tq10 Td20 Tq20".split()}  # noqa: SIM905
    system.add("GENROU", {"idx": 1, "bus": 1, "gen": 1, "M": 2 * m.H, "xq2": m.xd2, **constants, **rating})
    exciter, governor = asdict(BENCH.exciter), asdict(BENCH.governor)
    del exciter["enabled"], governor["enabled"]
    system.add("SEXS", {"syn": 1, "TATB": exciter.pop("TA") / exciter["TB"], **exciter})
    system.add("TGOV1", {"syn": 1, "Dt": 0, **governor})
    shunt = grid.line_x / 2 * FAULT.size / (1 - FAULT.size)
    system.add("Fault", {"bus": 2, "tf": FAULT.at, "tc": FAULT.end, "xf": shunt})
    system.setup()
    system.PFlow.config.tol = 1e-10
    system.PFlow.run()
    config = system.TDS.config
    config.tf, config.tstep, config.no_tqdm, config.tol, config.criteria = BENCH.duration, 0.002, 1, 1e-7, 0
    if not system.TDS.run():
        raise SystemExit("ANDES did not finish")

    def series(variable):
        history = system.dae.ts.x if variable.v_code == "x" else system.dae.ts.y
        return np.interp(TIMES, system.dae.ts.t, history[:, variable.a[0]])

    machine = system.GENROU
    states = {"speed_pu": machine.omega, "eq1_pu": machine.e1q, "tm_pu": machine.tm, "efd_pu": machine.vf}
    return {"delta_deg": np.degrees(series(machine.delta))} | {key: series(value) for key, value in states.items()}


def main() -> None:
    theirs = run_andes()
    if "--save" in sys.argv:
        columns = np.column_stack([TIMES, *theirs.values()])
        np.savetxt(SAVED, columns, "%.8g", ",", header=",".join(["time", *theirs]), comments="")
    rows = [[key, float(np.ptp(theirs[key])), value] for key, value in differences(theirs).items()]
    table(["Quantity", "Range in ANDES", "RMS difference"], rows)


if __name__ == "__main__":
    main()
