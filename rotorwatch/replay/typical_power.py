"""The power at the PMU. A current that is turned or wrongly scaled shows against SCADA's figures, if nowhere else."""

import numpy as np

from rotorwatch.devices.frames import I_ANG, I_MAG, TIME, V_ANG, V_MAG
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.quantities import Array


def typical_power(frames: Array, unit: Unit | None) -> str | None:
    """The medians, out of the machine and of all three phases; None if no frame has both phasors."""
    if len(frames):
        frames = frames[np.isfinite(frames[:, : I_ANG + 1]).all(axis=1) & (frames[:, V_MAG] > 0)]
    if not len(frames):
        return None
    reverse = bool(unit and unit.pmu.reverse_current)
    with np.errstate(all="ignore"):
        turn = np.exp(1j * np.radians(frames[:, V_ANG] - frames[:, I_ANG]))
        power = (-3e-3 if reverse else 3e-3) * frames[:, V_MAG] * frames[:, I_MAG] * turn
    p, q = float(np.median(power.real)), float(np.median(power.imag))
    size = np.hypot(p, q)
    decimals = 1 if size >= 100 else 2 if size >= 1 else 4
    text = f"{p:.{decimals}f} MW, {q:.{decimals}f} Mvar"
    if size:
        text += f", power factor {abs(p) / size:.3f} {'leading' if q < 0 else 'lagging'}"
    remarks = f"median over {np.ptp(frames[:, TIME]):.1f} s" + (", with pmu.reverse_current" if reverse else "")
    return f"{text} ({remarks}); compare with SCADA"
