"""Our estimates against the states of ANDES and TOPS, through a fault: python -m benchmarks.other_simulators [--save]

Nothing here uses our machine or transformer equations. --save renews the results that the tests replay.
"""

import sys
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.tables import table
from rotorwatch import design_filter
from rotorwatch.devices.frames import PHASOR_KEYS
from tests.support.other_simulators import END, OTHER, RATE, errors, unit_of

TIMES = np.arange(round(END * RATE) + 1) / RATE
FAULT = (2.51, 2.59)  # after the two seconds that scoring leaves out
SHOWN = ("delta_deg", "speed_pu", "eq1_pu", "ed1_pu", "tm_pu", "efd_pu")


def phasors(voltage, current, kv, mva):
    polar = abs(voltage) * kv / 3**0.5, np.angle(voltage, True), abs(current) * mva * 1e3 / (kv * 3**0.5)
    return {"time": TIMES} | dict(zip(PHASOR_KEYS, (*polar, np.angle(current, True)), strict=True))


def run_andes(model):
    """Results with the PMU at the terminals, and on the high side. ANDES reads the PSS/E files for itself."""
    import andes

    andes.config_logger(40)
    files = {"addfile": str(OTHER / f"{model}.dyr"), "no_output": True}
    system = andes.load(str(OTHER / "case.raw"), setup=False, default_config=True, **files)
    system.add("Fault", {"bus": 3, "tf": FAULT[0], "tc": FAULT[1], "xf": 0.02})
    for machines in (system.GENCLS, system.GENROU):
        machines.fn.v[:] = [50] * machines.n
    # ANDES reads GENSAL as GENROU with x′q = x′d. Only x′q = xq removes the winding that a salient rotor lacks.
    system.GENROU.xq1.v[:] = system.GENROU.xq.v
    system.setup()
    system.PFlow.config.tol = 1e-10
    system.PFlow.run()
    system.TDS.config.tf, system.TDS.config.tstep, system.TDS.config.no_tqdm = END, 0.002, 1
    system.TDS.config.tol = 1e-7
    if not system.TDS.run():
        raise SystemExit(f"ANDES did not finish the {model} case")

    def series(variable, index=0):
        history = system.dae.ts.x if variable.v_code == "x" else system.dae.ts.y
        return np.interp(TIMES, system.dae.ts.t, history[:, variable.a[index]])

    machine = system.GENCLS if model == "classical" else system.GENROU
    stator, high, midway = (series(system.Bus.v, k) * np.exp(1j * series(system.Bus.a, k)) for k in range(3))
    current = (series(machine.Iq) - 1j * series(machine.Id)) * np.exp(1j * series(machine.delta))
    truth = {"delta_deg": np.degrees(series(machine.delta)), "speed_pu": series(machine.omega)}
    truth |= {"tm_pu": series(machine.tm) * 100 / 250, "efd_pu": series(machine.vf)}
    if model == "gensal":
        truth["eq1_pu"] = series(machine.e1q)
    # The line's current is the transformer's, found without a model of the transformer.
    line = (high - midway) / (0.004 + 0.04j)
    return phasors(stator, current, 15.75, 100) | truth, phasors(high, line, 400, 100) | truth


def run_tops(controls):
    """TOPS's sixth-order machine tends to the two-axis one as x″ goes to x′d and T″ to 0."""
    from tops.dynamic import PowerSystemModel
    from tops.ps_models import k2a

    data = k2a.load()
    header, first = data["generators"]["GEN"][:2]
    for key, value in {"X_d_st": 0.3, "X_q_st": 0.3, "T_d0_st": 1e-4, "T_q0_st": 1e-4}.items():
        first[header.index(key)] = value
    left_out = ("pss",) if controls else ("pss", "avr", "gov")
    system = PowerSystemModel({key: value for key, value in data.items() if key not in left_out})
    system.init_dyn_sim()
    machine, x, rows = system.gen["GEN"], system.x0, []
    healthy, bus = system.y_bus_red_mod, system.gen["GEN"].bus_idx_red["terminal"][1]
    faulted = healthy.tolil()
    faulted[bus, bus] = -5j

    def slope(t, x):
        x = x.copy()  # TOPS needs it contiguous
        return system.state_derivatives(t, x, system.solve_algebraic(t, x))

    for span, shunt in zip(pairwise((0, *FAULT, END + 0.01)), (healthy, faulted.tocsr(), healthy), strict=True):
        system.y_bus_red_mod = shunt
        result = solve_ivp(slope, span, x, "BDF", dense_output=True, rtol=1e-7, atol=1e-8)
        for t in TIMES[(span[0] <= TIMES) & (span[1] > TIMES)]:
            v = system.solve_algebraic(t, x := result.sol(t))
            rows.append(
                [getattr(machine, k)(x, v)[0] for k in ("v_t", "i", "angle", "speed", "e_q_t", "e_d_t", "P_m", "E_f")]
            )
        x = result.y[:, -1]
    columns = np.array(rows).T
    angle, speed, eq1, ed1, power, efd = columns[2:].real
    truth = (np.degrees(angle), 1 + speed, eq1, ed1, power / (1 + speed), efd)
    return phasors(*columns[:2], 20, 900) | dict(zip(SHOWN, truth, strict=True))


def main() -> None:
    runs = []
    for model, name in (("classical", "ANDES GENCLS"), ("gensal", "ANDES GENSAL")):
        runs += [(model, name, *pair) for pair in zip((False, True), run_andes(model), strict=True)]
    runs.append(("two-axis", "TOPS GEN", False, run_tops(controls=False)))
    if "--save" in sys.argv:
        for model, result in {model: result for model, *_, result in runs}.items():  # the last run of each
            values = np.column_stack(list(result.values()))
            np.savetxt(OTHER / f"{model}.csv", values, "%.8g", ",", header=",".join(result), comments="")
    runs.append(("two-axis", "TOPS GEN, AVR, governor", False, run_tops(controls=True)))
    rows = []
    for model, name, high_side, result in runs:
        found = errors(design_filter(unit_of(model, high_side)), result)
        side, swing = "high side" if high_side else "terminals", float(np.ptp(result["delta_deg"]))
        rows.append([model, name, side, swing, *(found.get(key, "") for key in SHOWN)])
    table(["Model", "Simulator", "PMU", "Range of δ, °", "δ, °", "Speed", "E′q", "E′d", "Tm", "Efd"], rows)


if __name__ == "__main__":
    main()
