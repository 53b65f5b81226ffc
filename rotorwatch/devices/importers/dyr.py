"""PSS/E's dynamics file: BUS 'MODEL' ID constants /"""

import re

from rotorwatch.devices.importers.dynamics import ModelRecord, Sheet, is_machine
from rotorwatch.devices.importers.records import read_lines, split
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike

_ROUND = ("Td10", "Td20", "Tq10", "Tq20", "H", "D", "xd", "xq", "xd1", "xq1", "xd2", "xl", "S10", "S12")
_SALIENT = tuple(key for key in _ROUND if key not in ("Tq10", "xq1"))
_WITH_XQ2 = (*_ROUND[:11], "xq2", *_ROUND[11:])
CONSTANTS = {
    "GENROU": _ROUND,
    "GENROE": _ROUND,
    "GENSAL": _SALIENT,
    "GENSAE": _SALIENT,
    "GENCLS": ("H", "D"),
    "GENTPJ": (*_WITH_XQ2, "Kis"),
    "GENQEC": ("curve", *_WITH_XQ2, "Kw"),
}
CURVES = {-1: None, 0: "exponential", 1: "scaled-quadratic", 2: "quadratic"}

# U marks the user-written form, and 1 the first version.
_NAME = re.compile(r"(GENTPJ|GENQEC)U?1?")
# After USRMDL, the ID and the name come IC, IT, and the numbers of ICONs, CONs, states and VARs.
_USER_HEAD, _USER_COUNTS = 10, (6, 7)
_ADVICE = {"GENTPF": "PSS/E has no agreed order for its constants, so write it as GENTPJ1 with Kis = 0"}


class DyrRecord(ModelRecord):
    program = "PSS/E"

    @property
    def user_written(self) -> bool:
        return self.text(1).upper() == "USRMDL"

    @property
    def model(self) -> str:
        return self.text(3 if self.user_written else 1, "USRMDL" if self.user_written else "").upper()

    def sheet(self) -> Sheet:
        name = found[1] if (found := _NAME.fullmatch(self.model)) else self.model
        if name not in CONSTANTS or (self.user_written and not found):
            advice = _ADVICE.get(name[:6], f"{', '.join(CONSTANTS)} are imported")
            raise InputError(f"a synchronous machine model that is not supported; {advice}")
        keys, start = CONSTANTS[name], _USER_HEAD if self.user_written else 3
        if len(self.fields) != start + len(keys):
            raise InputError(
                f"has {max(len(self.fields) - start, 0)} constants, and needs {len(keys)}; "
                "check for a missing /, decimal commas or another version of the model"
            )
        if self.user_written and sum(self.whole(at, "NI or NC") for at in _USER_COUNTS) != len(keys):
            raise InputError(f"its NI and NC do not add up to {len(keys)}; check for another version of the model")
        constants = {key: self.number(index, key) for index, key in enumerate(keys, start)}
        sheet = Sheet("classical" if name == "GENCLS" else name.lower(), constants)
        return with_numbered_curve(sheet) if "curve" in keys else sheet


def with_numbered_curve(sheet: Sheet) -> Sheet:
    """GENQEC chooses its curve by a number among the constants."""
    constants = dict(sheet.constants)
    if (number := constants.pop("curve")) not in CURVES:
        raise InputError(f"its saturation curve is numbered {number:g}; it must be -1, 0, 1 or 2")
    if curve := CURVES[int(number)]:
        return sheet._replace(constants=constants, curve=curve)
    notes = (*sheet.notes, "its curve is numbered -1, so there is no saturation")
    return sheet._replace(constants=constants | {"S10": 0, "S12": 0}, notes=notes)


def read_dyr(path: PathLike) -> list[ModelRecord]:
    records: list[ModelRecord] = []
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
            records.append(DyrRecord(start, fields))
            fields = []
    if fields:
        raise InputError(f"{start}: the record does not end with /; check that it is a whole PSS/E dynamics file")
    return records
