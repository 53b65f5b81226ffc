"""Renews the recording of TOPS's sixth-order machine: python -m benchmarks.sixth_order"""

from itertools import pairwise

import numpy as np
from msgspec.structs import replace
from scipy.integrate import solve_ivp

from rotorwatch import Unit, load_unit
from rotorwatch.devices.frames import PHASOR_KEYS
from rotorwatch.devices.machines.simulator import ANGLE_NOISE_DEG, MAGNITUDE_NOISE
from rotorwatch.devices.machines.unit import pmu_bases
from rotorwatch.devices.quantities import Array
from tests.support.recordings import ROOT, SIMULATED

RECORDING = ROOT / "tests/data/other/sixth-order.csv"
RATE, END, FAULT = 50, 20, (2.51, 2.59)


def sixth_order_unit() -> Unit:
    """TOPS's G1 has the constants of kundur-g1, at 50 Hz. Its model has no xl, so that of ANDES stays."""
    unit = load_unit(SIMULATED / "kundur-g1/unit.toml")
    return replace(unit, machine=replace(unit.machine, frequency_hz=50), pmu=replace(unit.pmu, rate=RATE))


def main() -> None:
    from tops.dynamic import PowerSystemModel
    from tops.ps_models import k2a

    system = PowerSystemModel(k2a.load())
    system.init_dyn_sim()
    machine, x, rows, times = system.gen["GEN"], system.x0, [], np.arange(END * RATE + 1) / RATE
    healthy, bus = system.y_bus_red_mod, machine.bus_idx_red["terminal"][1]
    faulted = healthy.tolil()
    faulted[bus, bus] = -5j

    def slope(t: float, x: Array) -> Array:
        x = x.copy()  # TOPS needs it contiguous
        return system.state_derivatives(t, x, system.solve_algebraic(t, x))

    for span, shunt in zip(pairwise((0, *FAULT, END + 0.01)), (healthy, faulted.tocsr(), healthy), strict=True):
        system.y_bus_red_mod = shunt
        result = solve_ivp(slope, span, x, dense_output=True, rtol=1e-7, atol=1e-8)
        for t in times[(span[0] <= times) & (span[1] > times)]:
            v = system.solve_algebraic(t, x := result.sol(t))
            rows.append([getattr(machine, key)(x, v)[0] for key in ("v_t", "i", "angle", "speed")])
        x = result.y[:, -1]
    voltage, current, angle, speed = np.array(rows).T
    random, columns = np.random.default_rng(0), [times]
    for phasor, base in zip((voltage, current), pmu_bases(sixth_order_unit()), strict=True):
        columns.append(abs(phasor) * base * random.normal(1, MAGNITUDE_NOISE, len(times)))
        columns.append(random.normal(np.angle(phasor, True), ANGLE_NOISE_DEG))
    values = np.column_stack([*columns, np.degrees(angle.real), 1 + speed.real])
    header = ",".join(["time", *PHASOR_KEYS, "delta_deg", "speed_pu"])
    np.savetxt(RECORDING, values, "%.2f,%.5f,%.4f,%.2f,%.4f,%.4f,%.8f", header=header, comments="")


if __name__ == "__main__":
    main()
