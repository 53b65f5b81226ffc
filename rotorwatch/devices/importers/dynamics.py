"""A record of a dynamics file, whichever program wrote it, and what kind of equipment its model is."""

import re
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from rotorwatch.devices.importers.records import Record

_SYNCHRONOUS = re.compile(r"GEN(RO[UEA]|SA[LE]|CLS|TP[FJ]|TRA|DCO|QE[CJ]|CC|SDO)\w*|CGEN1|FRECHG")
_WITHOUT_ROTOR_ANGLE = {
    "an induction machine": re.compile(r"CIMTR[1-4]|WT[12]G\w*|GEN(IND|WRI)|MOTOR1"),
    "an inverter or other static source": re.compile(
        r"REG(C|FM)\w*|WT[34]G\w*|GEWTG\w*|PVGU1?|PV1G|PVD1|DER_?A\w*|CSVGN\d|CSTATT|CBEST"
    ),
}
_CONTROLLERS = re.compile(
    r"ES(AC|DC|ST|URRY)\w*|EX(AC|DC|ST|PIC|BAS|ELI)\w*|(AC|DC|ST)\d+[A-C]\w*|IEE(E?T|E?X)\d\w*|SEXS|SCRX|URST5\w|REXS\w*"
    r"|BBSEX1|IVOEX|IEEEVC|COMP(CC)?|(MAX|MNL)EX\d|UEL\d\w*|OEL\d\w*"
    r"|TGOV\d\w*|IEEEG\d\w*|IEESGO\w*|HYGOV\w*|HYG3\w*|GAST\w*|GGOV\d\w*|DEGOV1?|PIDGOV|WSIEG1|WSHY\w*|W[EP][A-Z]GOV"
    r"|WPIDHY|CRCMGV|URGS3T|LCFB1|IEEEST|IEE2ST|ST2CUT|STAB\w*|PSS(\d\w*|SB)|PTIST\d|G[2P]WSCC|WSCCST|RE[EP]C\w*"
)


def without_rotor_angle(model: str) -> str | None:
    """What the model is, if it generates power but has no angle to estimate."""
    return next((kind for kind, pattern in _WITHOUT_ROTOR_ANGLE.items() if pattern.fullmatch(model)), None)


def is_machine(model: str) -> bool:
    return bool(_SYNCHRONOUS.fullmatch(model) or without_rotor_angle(model))


def is_controller(model: str) -> bool:
    return _CONTROLLERS.fullmatch(model) is not None


class Sheet(NamedTuple):
    """A machine as its record states it, in a unit file's words. The load flow gives what is missing."""

    model: str
    constants: dict[str, float]
    curve: str | None = None  # None for the model's usual one
    mva: float | None = None
    kilovolts: float | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class ModelRecord(Record):
    """Its fields begin with the bus, the model and the ID."""

    program: ClassVar[str]

    @property
    def model(self) -> str:
        return self.text(1).upper()

    @property
    def key(self) -> tuple[int, str]:
        return self.whole(0, "the bus number"), self.text(2).upper()

    def sheet(self) -> Sheet:
        """Raises InputError unless this is a whole record of a machine model that is read."""
        raise NotImplementedError
