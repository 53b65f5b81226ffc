"""The load-flow file, as far as its transformers. Fields stay text until a unit needs them."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain

from rotorwatch.devices.importers import raw_layouts
from rotorwatch.devices.importers.raw_layouts import GUESSES, LAYOUTS, Layout, Section
from rotorwatch.devices.importers.records import Record, read_lines, split
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike

Lines = list[tuple[str, str]]

_SECTION = re.compile(r"BEGIN\s+(.*?)\s*DATA", re.IGNORECASE)
_WRONG_REVISION = "correct REV on the first line, or export the case again"
_ELSEWHERE = "; with IC = 1 it may lie in the case that this file adds to, so export the whole case"


@dataclass
class Case:
    """Every table is by bus number. `attached` names what else is in service there."""

    header: Record
    layout: Layout
    notes: list[str] = field(default_factory=list)
    buses: dict[int, list[Record]] = field(default_factory=lambda: defaultdict(list))
    generators: dict[int, list[Record]] = field(default_factory=lambda: defaultdict(list))
    transformers: dict[int, list[list[Record]]] = field(default_factory=lambda: defaultdict(list))
    attached: dict[int, set[str]] = field(default_factory=lambda: defaultdict(set))
    corrected: set[frozenset[int]] = field(default_factory=set)  # ends of old transformers with an impedance table

    @property
    def adds_to_another(self) -> bool:
        return self.header.text(0) == "1"

    @property
    def system_mva(self) -> float:
        return self.header.positive(1, "SBASE", 100)

    def bus(self, number: int) -> Record:
        if len(found := self.buses[number]) != 1:
            advice = _ELSEWHERE if self.adds_to_another and not found else "; it needs one"
            raise InputError(f"the raw file has {len(found)} records of bus {number}{advice}")
        return found[0]

    def bus_name(self, number: int) -> str:
        return self.bus(number).text(self.layout.bus.name)

    def kilovolts(self, number: int) -> float:
        return self.bus(number).positive(self.layout.bus.kilovolts, "BASKV")

    def voltage(self, number: int) -> float:
        return self.bus(number).positive(self.layout.bus.voltage, "VM", 1)

    def generator(self, bus: int, identifier: str) -> Record:
        found = [record for record in self.generators[bus] if record.text(1, "1").upper() == identifier]
        if len(found) != 1:
            advice = _ELSEWHERE if self.adds_to_another and not found else "; check that the files match"
            raise InputError(f"the raw file has {len(found)} generators with this bus and ID{advice}")
        return found[0]

    def mbase(self, generator: Record) -> float:
        if self.adds_to_another and not generator.text(self.layout.mbase):
            raise InputError(f"{generator.place}: MBASE is missing{_ELSEWHERE}")
        return generator.positive(self.layout.mbase, "MBASE", self.system_mva)

    def in_service(self, generator: Record) -> bool:
        return generator.whole(self.layout.mbase + 6, "STAT", 1) != 0


class _Reader:
    """Fills a case from the lines after its title, section by section."""

    def __init__(self, path: PathLike, lines: Lines, case: Case) -> None:
        self._path, self._lines, self._case = path, iter(lines), case
        self._text, self._quit = "", False
        self._announced = ""  # what the last section's closing comment says comes next
        self._system_wide = case.layout.system_wide and lines and re.match(r"\s*([A-Za-z]|0\b)", lines[0][1])
        self.branch_statuses: set[float] = set()

    def read(self) -> Case:
        if self._system_wide:
            list(self._records(Section("system-wide", "system")))
        for record in self._records(Section("bus", "bus")):
            self._bus(record)
        readers = {
            raw_layouts.GENERATORS: self._generator,
            raw_layouts.TRANSFORMERS: self._transformer,
            raw_layouts.ADJUSTMENTS: self._adjustment,
        }
        for section in self._case.layout.sections:
            for record in self._records(section):
                if section.ends:
                    self._equipment(section, record)
                elif section in readers:
                    readers[section](record)
        return self._case

    def _line(self, name: str) -> Record:
        for place, text in self._lines:
            if fields := split(place, text)[0]:
                self._text = text
                return Record(place, fields)
        raise InputError(f"{self._path}: ends within the {name} data; export the case again")

    def _records(self, section: Section) -> Iterator[Record]:
        if self._announced and section.heading not in self._announced:
            if section.optional:
                return
            raise InputError(
                f"{self._path}: has {self._announced!r:.40} data where its revision has {section.name} data; "
                f"{_WRONG_REVISION}"
            )
        self._announced = ""
        if section is raw_layouts.ADJUSTMENTS:  # many old files end before it
            self._lines = chain(self._lines, [("", "Q")])
        while not self._quit:
            record = self._line(section.name)
            self._quit = record.text(0).upper() == "Q"
            if self._quit or record.text(0) == "0":
                self._announced = found[1].lower() if (found := _SECTION.search(self._text[:200])) else ""
                return
            yield record

    def _bus(self, record: Record) -> None:
        fields, number = self._case.layout.bus, record.whole(0, "the bus number")
        if not record.is_text(fields.name) and any(map(record.is_text, {1, 9} - {fields.name})):
            raise InputError(f"{record.place}: the bus's name is not where its revision has it; {_WRONG_REVISION}")
        self._case.buses[number].append(record)
        for name, at in fields.holds:
            if any(record.number(index, f"the {name}", 0) for index in (at, at + 1)):
                self._case.attached[number].add(f"a {name}")

    def _generator(self, record: Record) -> None:
        self._case.generators[record.whole(0, "the bus number")].append(record)

    def _equipment(self, section: Section, record: Record) -> None:
        status = record.number(section.status, "the status", 1)
        if section.name == "branch":
            self.branch_statuses.add(status)
        for end in _ends(record, section.ends) if status else ():
            if section is raw_layouts.BRANCHES_WITH_RATIO and record.number(9, "RATIO", 0):
                self._case.transformers[end].append(_as_transformer(record))
            else:
                self._case.attached[end].add(f"a {section.name}")

    def _transformer(self, record: Record) -> None:
        ends = _ends(record, 3, default=0)
        block = [record, *(self._line("transformer") for _ in range(4 if ends[2] else 3))]
        for end in set(ends) if record.whole(11, "STAT", 1) else ():
            self._case.transformers[end].append(block)

    def _adjustment(self, record: Record) -> None:
        ends = frozenset(_ends(record, 2))
        if record.number(9, "TABLE", 0):
            self._case.corrected.add(ends)


def _ends(record: Record, count: int, default: int | None = None) -> list[int]:
    """A minus sign marks the metered end."""
    return [abs(record.whole(end, "the bus number", default)) for end in range(count)]


def _as_transformer(branch: Record) -> list[Record]:
    """The four records in which later revisions state a branch with a ratio and an angle at its first bus."""
    text = branch.text
    head = [text(0), text(1), "0", text(2), "1", "1", "1", text(11), text(12)]
    return [Record(branch.place, fields) for fields in (head, [text(3), text(4)], [text(9), "", text(10)], [])]


def _fits(case: Case, branch_statuses: set[float]) -> bool:
    """Whether the records are whole, and what stands in their fields could be what the layout takes it for."""
    fields, at = case.layout.bus, case.layout.mbase
    buses, generators = (list(chain(*table.values())) for table in (case.buses, case.generators))
    return (
        any(generator.text(at) for generator in generators)
        and branch_statuses in (set(), {1}, {0, 1})
        and all(
            len(bus.fields) in fields.counts
            and bus.is_text(fields.name)
            and abs(bus.whole(fields.kind, "IDE")) in (1, 2, 3, 4)
            and 0 <= bus.number(fields.voltage, "VM") < 2
            for bus in buses
        )
        and all(0 <= each.number(6, "VS", 1) < 2 and each.number(at + 6, "STAT", 1) in (0, 1) for each in generators)
    )


def _guess(path: PathLike, header: Record, body: Lines) -> Case:
    for layout in GUESSES:
        reader = _Reader(path, body, Case(header, layout))
        with suppress(InputError):
            if _fits(case := reader.read(), reader.branch_statuses):
                case.notes.append(f"the raw file states no revision; the layout of {layout.label} fits, and is assumed")
                return case
    raise InputError(
        f"{header.place}: states no revision, and the records fit no layout up to revision {GUESSES[0].revisions[-1]}; "
        "check that it is a whole PSS/E raw file, and give REV as the third field"
    )


def read_raw(path: PathLike) -> Case:
    lines = read_lines(path)
    while lines and not lines[0][1].strip():
        del lines[0]
    if len(lines) < 4:
        raise InputError(f"{path}: is too short for a PSS/E raw file; check that it is the right file")
    header, body = Record(lines[0][0], split(*lines[0])[0]), [pair for pair in lines[3:] if pair[1].strip()]
    if header.text(0) not in ("0", "1"):
        raise InputError(f"{header.place}: must begin 0, SBASE, REV, as a PSS/E case does; export it as .raw")
    remark = re.search(r"PSS\S{0,4}E[- ]+(\d\d)\b", lines[0][1], re.IGNORECASE)  # all that old revisions have
    revision = header.whole(2, "REV (the format's revision)", 0) or int(remark[1] if remark else 0)
    if not revision:
        case = _guess(path, header, body)
    elif layout := next((layout for layout in LAYOUTS if revision in layout.revisions), None):
        case = _Reader(path, body, Case(header, layout)).read()
    else:
        known = f"{LAYOUTS[0].revisions[0]} to {LAYOUTS[-1].revisions[-1]}"
        raise InputError(f"{header.place}: revision {revision:g} is not read; export the case as {known}")
    if case.adds_to_another:
        case.notes.append(
            "the raw file has IC = 1, so it adds to another case; a field that it leaves out takes its default, "
            "and the other case's equipment at this bus is not seen"
        )
    return case
