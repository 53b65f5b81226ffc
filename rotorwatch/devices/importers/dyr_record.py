"""From a unit back to its record in a PSS/E dynamics file."""

import re

from msgspec.structs import asdict

from rotorwatch.devices.importers.dyr import CONSTANTS, CURVES
from rotorwatch.devices.machines.models import Genqec, Subtransient
from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.errors import InputError

MAX_BUS = 999_997
CONSTANTS_A_LINE = 5
_STAND_INS = {"classical": "GENCLS", "gentpf": "GENTPJ"}  # GENTPF is GENTPJ with Kis = 0
_SPELLINGS = {"GENTPJ": "GENTPJ1"}


def dyr_record(unit: Unit, bus: int = 1, machine_id: str = "1") -> str:
    """The machine's record, per unit on its rating. A remark after the slash gives what belongs in the raw file."""
    tag = str(unit.machine.__struct_config__.tag)
    model = _STAND_INS.get(tag, tag.upper())
    if model not in CONSTANTS:
        raise InputError(
            f"PSS/E has no {tag} machine, so there is no .dyr record; "
            "to get one, calibrate a unit file of another model, such as genrou"
        )
    if not 1 <= bus <= MAX_BUS:
        raise InputError(f"the bus number is {bus}; PSS/E takes 1 to {MAX_BUS}")
    if not re.fullmatch(r"[A-Za-z0-9]{1,2}", machine_id):
        raise InputError(f"the machine ID is {machine_id!r:.20}; give one or two letters or digits")
    machine = phasor_machine(unit)
    constants = {"Kis": 0} | asdict(machine)
    remark = f"in the .raw file: MBASE {machine.rated_mva:.6g}, ZR {machine.ra:.6g}, ZX {machine.xd2:.6g}"
    if isinstance(machine, Genqec):
        constants["curve"] = next(number for number, curve in CURVES.items() if curve == machine.curve_shape)
    elif isinstance(machine, Subtransient) and machine.S10 and machine.curve_shape != machine.usual_curve:
        remark += (
            f"; the unit's saturation curve is {machine.curve_shape} and this record's is {machine.usual_curve}, "
            "so they agree only at 1.0 and 1.2 pu"
        )
    values = [f"{constants[key]:>8.6g}" for key in CONSTANTS[model]]
    lines = [" ".join(values[at : at + CONSTANTS_A_LINE]) for at in range(0, len(values), CONSTANTS_A_LINE)]
    return "\n".join([f"{bus} '{_SPELLINGS.get(model, model)}' {machine_id.upper()}", *lines]) + f" / {remark}\n"
