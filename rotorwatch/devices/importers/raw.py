"""The load-flow file, as far as its transformers. Fields stay text until a unit needs them."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from rotorwatch.devices.importers.records import Record, read_lines, split
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike

_SECTION = re.compile(r"BEGIN\s+(.*?)\s*DATA", re.IGNORECASE)


@dataclass
class Case:
    """Every table is by bus number. `attached` names what else is in service there."""

    header: Record
    revision: int
    buses: dict[int, list[Record]] = field(default_factory=lambda: defaultdict(list))
    generators: dict[int, list[Record]] = field(default_factory=lambda: defaultdict(list))
    transformers: dict[int, list[list[Record]]] = field(default_factory=lambda: defaultdict(list))
    attached: dict[int, set[str]] = field(default_factory=lambda: defaultdict(set))

    @property
    def mbase_index(self) -> int:
        """ZR, ZX, RT, XT, GTAP and STAT follow MBASE. Revision 35 put NREG before it."""
        return 9 if self.revision >= 35 else 8

    @property
    def system_mva(self) -> float:
        return positive(self.header, 1, "SBASE", 100)

    def bus(self, number: int) -> Record:
        if len(found := self.buses[number]) != 1:
            raise InputError(f"the raw file has {len(found)} records of bus {number}; it needs one")
        return found[0]

    def kilovolts(self, number: int) -> float:
        return positive(self.bus(number), 2, "BASKV")

    def in_service(self, generator: Record) -> bool:
        return generator.whole(self.mbase_index + 6, "STAT", 1) != 0


def positive(record: Record, index: int, name: str, default: float | None = None) -> float:
    if not (value := record.number(index, name, default)) >= 1e-6:
        raise InputError(f"{record.place}: {name} is {value:g}; give its real value, above 0")
    return value


class _Sections:
    def __init__(self, path: PathLike, lines: list[tuple[str, str]]) -> None:
        self._path, self._lines, self._quit = path, (pair for pair in lines if pair[1].strip()), False
        self.announced = ""  # what the last section's closing comment says comes next

    def line(self, name: str) -> Record:
        for place, text in self._lines:
            self._text = text
            if fields := split(place, text)[0]:
                return Record(place, fields)
        raise InputError(f"{self._path}: ends within the {name} data; export the case again")

    def records(self, name: str) -> Iterator[Record]:
        if self.announced and name.split()[-1] not in self.announced:
            raise InputError(
                f"{self._path}: has {self.announced!r:.40} data where its revision has {name} data; "
                "correct REV on the first line, or export the case again"
            )
        self.announced = ""
        while not self._quit:
            record = self.line(name)
            self._quit = record.text(0).upper() == "Q"
            if self._quit or record.text(0) == "0":
                self.announced = found[1].lower() if (found := _SECTION.search(self._text[:200])) else ""
                return
            yield record


def read_raw(path: PathLike) -> Case:
    lines = read_lines(path)
    while lines and not lines[0][1].strip():
        del lines[0]
    if len(lines) < 4:
        raise InputError(f"{path}: is too short for a PSS/E raw file; check that it is the right file")
    header = Record(lines[0][0], split(*lines[0])[0])
    if header.text(0) != "0":
        raise InputError(f"{header.place}: must begin 0, SBASE, REV, as a whole PSS/E case does; export it as .raw")
    stated = re.search(r"PSS\S{0,3}E[- ](\d\d)\b", lines[0][1])  # revision 30 has it only in a comment
    case = Case(header, header.whole(2, "REV (the format's revision)", int(stated[1]) if stated else None))
    if not 30 <= case.revision <= 35:
        raise InputError(f"{header.place}: revision {case.revision:g} is not read; export the case as 30 to 35")
    body, modern = [pair for pair in lines[3:] if pair[1].strip()], case.revision >= 34
    sections = _Sections(path, body)
    if modern and body and re.match(r"\s*([A-Za-z]|0\b)", body[0][1]):
        list(sections.records("system-wide"))
    for record in sections.records("bus"):
        case.buses[number := record.whole(0, "the bus number")].append(record)
        if case.revision == 30 and (record.number(4, "GL", 0) or record.number(5, "BL", 0)):
            case.attached[number].add("a shunt")

    def attach(name: str, ends: int, status: int) -> None:
        for record in sections.records(name):
            for end in range(ends if record.number(status, "the status", 1) else 0):
                case.attached[abs(record.whole(end, "the bus number"))].add(f"a {name}")

    attach("load", 1, 2)
    if case.revision > 30:
        attach("shunt", 1, 2)
    for record in sections.records("generator"):
        case.generators[record.whole(0, "the bus number")].append(record)
    attach("branch", 2, 23 if modern else 13)
    if modern and "transformer" not in sections.announced:
        attach("switching device", 2, 16)
    for record in sections.records("transformer"):
        ends = [abs(record.whole(end, "the bus number", 0)) for end in range(3)]
        block = [record, *(sections.line("transformer") for _ in range(4 if ends[2] else 3))]
        for end in set(ends) if record.whole(11, "STAT", 1) else ():
            case.transformers[end].append(block)
    return case
