"""What the reports call each column that they plot."""

from typing import NamedTuple

from rotorwatch.views.report.series import SLIP_MEMORY_S


class Quantity(NamedTuple):
    caption: str
    unit: str
    band: str | None = None


TERMINALS = ("p", "q", "v")
PLOTS = {
    "p": Quantity("Active power", "MW"),
    "q": Quantity("Reactive power", "Mvar"),
    "v": Quantity("Voltage", "pu"),
    "i": Quantity("Stator current", "pu"),
    "load_angle_deg": Quantity("Load angle, with its band", "degrees", "delta_band_deg"),
    "delta_deg": Quantity("Rotor angle against the reference, unwrapped", "degrees", "delta_band_deg"),
    "speed_pu": Quantity("Rotor speed, with its band", "pu", "speed_band_pu"),
    "efd_pu": Quantity("Field voltage", "pu"),
    "tm_pu": Quantity("Turbine torque", "pu"),
    "eq1_pu": Quantity("E′q", "pu"),
    "ed1_pu": Quantity("E′d", "pu"),
    "residual_d": Quantity("Residual of E″d", "pu"),
    "residual_q": Quantity("Residual of E″q", "pu"),
}
LOAD_ANGLE_WORDS = (
    "The load angle is the rotor's lead on the terminal voltage. Through a slip it is counted on past 180°, and the "
    f"whole turns are dropped {SLIP_MEMORY_S:g} s after the last."
)
