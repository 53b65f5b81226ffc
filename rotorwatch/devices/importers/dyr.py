"""The dynamics file, and what its models are."""

import re

from rotorwatch.devices.importers.records import Record, read_lines, split
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike

_ROUND = ("Td10", "Td20", "Tq10", "Tq20", "H", "D", "xd", "xq", "xd1", "xq1", "xd2", "xl", "S10", "S12")
_SALIENT = tuple(key for key in _ROUND if key not in ("Tq10", "xq1"))
CONSTANTS = {"GENROU": _ROUND, "GENROE": _ROUND, "GENSAL": _SALIENT, "GENSAE": _SALIENT, "GENCLS": ("H", "D")}

_KINDS = {
    "a synchronous machine model that is not supported": r"GEN(TP[FJ]|TRA|DCO|QE[CJ]|ROA)\w*|CGEN1|FRECHG",
    "an induction machine, which has no rotor angle": r"CIMTR[1-4]|WT[12]G\w*",
    "a converter or static source, which has no rotor angle": r"REGC\w*|WT[34]G\w*|PVGU1?|PVD1|DERA\w*|CSVGN\d|CSTATT",
}
_CONTROLLERS = re.compile(
    r"ES(AC|DC|ST|URRY)\w*|EX(AC|DC|ST|PIC|BAS|ELI)\w*|(AC|DC|ST)\d+[A-C]\w*|IEE(E?T|E?X)\d\w*|SEXS|SCRX|URST5\w|REXSY\w"
    r"|BBSEX1|IVOEX|IEEEVC|COMP(CC)?|(MAX|MNL)EX\d|UEL\d\w*|OEL\d\w*"
    r"|TGOV\d\w*|IEEEG\d\w*|IEESGO\w*|HYGOV\w*|HYG3\w*|GAST\w*|GGOV\d\w*|DEGOV1?|PIDGOV|WSIEG1|WSHY\w*|W[EP][A-Z]GOV"
    r"|WPIDHY|CRCMGV|URGS3T|LCFB1|IEEEST|IEE2ST|ST2CUT|STAB\w*|PSS\d\w*|PTIST\d"
)


def model_of(record: Record) -> str:
    """A user-written model gives its own name one field later."""
    model = record.text(1).upper()
    return record.text(3, model).upper() if model == "USRMDL" else model


def why_unsupported(model: str) -> str | None:
    return next((reason for reason, pattern in _KINDS.items() if re.fullmatch(pattern, model)), None)


def is_machine(model: str) -> bool:
    return model in CONSTANTS or why_unsupported(model) is not None


def is_controller(model: str) -> bool:
    return _CONTROLLERS.fullmatch(model) is not None


def read_dyr(path: PathLike) -> list[Record]:
    records: list[Record] = []
    start, fields = "", list[str]()
    for place, line in read_lines(path):
        more, ended = split(place, line)
        if not fields:
            start = place
        # Without this, a record that lost its slash would swallow the next machine unseen.
        for index, field in enumerate(more, len(fields)):
            named_here = index == 1 or (index == 3 and (fields + more[:2])[1].upper() == "USRMDL")
            if not named_here and field[:1].isalpha() and is_machine(field.upper()):
                raise InputError(
                    f"{place}: {field[:20]} is not the second field of its record; "
                    "end the text before it with /, and write the record as BUS 'MODEL' ID constants /"
                )
        fields += more
        if ended and fields:
            records.append(Record(start, fields))
            fields = []
    if fields:
        raise InputError(f"{start}: the record does not end with /; check that it is a whole PSS/E dynamics file")
    return records
