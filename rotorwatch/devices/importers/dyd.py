"""PSLF's dynamics file: model BUS "NAME" KV "ID" : #9 mva=BASE constants, each of which may follow its "label"."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rotorwatch.devices.importers.dynamics import ModelRecord, Sheet, is_machine
from rotorwatch.devices.importers.records import Quoted, Record, read_lines
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike

# PSLF's label for each key of a unit file. The other labels belong to the voltage regulator and the solver.
_KEYS = {
    **{"tpdo": "Td10", "tppdo": "Td20", "tpqo": "Tq10", "tppqo": "Tq20", "h": "H", "d": "D", "ra": "ra"},
    **{"ld": "xd", "lq": "xq", "lpd": "xd1", "lpq": "xq1", "lppd": "xd2", "lppq": "xq2", "ll": "xl"},
    **{"s1": "S10", "s12": "S12", "kis": "Kis"},
}


class Layout(NamedTuple):
    model: str
    order: str
    curve: str | None = "quadratic"


_GENTPF = "tpdo tppdo tpqo tppqo h d ld lq lpd lpq lppd lppq ll s1 s12 ra rcomp xcomp accel"
LAYOUTS = {
    "GENROU": Layout("genrou", "tpdo tppdo tpqo tppqo h d ld lq lpd lpq lppd ll s1 s12 ra rcomp xcomp accel"),
    "GENSAL": Layout("gensal", "tpdo tppdo tppqo h d ld lq lpd lppd ll s1 s12 ra rcomp xcomp"),
    "GENTPF": Layout("gentpf", _GENTPF),
    "GENTPJ": Layout("gentpj", f"{_GENTPF} kis"),
    "GENCLS": Layout("classical", "h d ra lppd rcomp xcomp", None),
}

_TOKEN = re.compile(r'"[^"]*"|[:="/]|[^\s:=",/]+')
_RECORD = re.compile(r'\s*[A-Za-z]\w*\s+\d+\s+"[^"]*"[^:]*:')
_HEAD = 4  # bus, model, ID and kV


class DydRecord(ModelRecord):
    """After the head come the tokens that follow the colon."""

    program = "PSLF"

    def sheet(self) -> Sheet:
        if not (layout := LAYOUTS.get(self.model)):
            raise InputError(
                f"a synchronous machine model that is not read from a .dyd file; {', '.join(LAYOUTS).lower()} are, "
                "and GENQEC is from a .dyr file"
            )
        mva, places = self._values()
        found, notes = _by_label(places, layout.order.split())
        constants = {_KEYS[label]: self.number(index, label) for label, index in found.items() if label in _KEYS}
        if layout.model == "classical":
            constants["xd1"] = constants.pop("xd2")
        return Sheet(layout.model, constants, layout.curve, mva, self.number(3, "the kV"), notes)

    def _values(self) -> tuple[float | None, list[tuple[str, int]]]:
        """The base, and each constant's label and index."""
        mva, places, label, index = None, list[tuple[str, int]](), "", _HEAD
        while index < len(self.fields):
            field = self.fields[index]
            if self.text(index + 1) == "=":
                if field.lower() != "mva" or mva:
                    raise InputError(f"has {field!r:.20}=, where a machine has only mva=, once; remove it")
                index += 2
                mva = self.positive(index, "mva")
            elif isinstance(field, Quoted):
                if label:
                    raise InputError(f"has no constant after the label {label!r:.20}; give it")
                label = field.lower()
            else:
                self.number(index, label[:20] or "a constant")
                places.append((label, index))
                label = ""
            index += 1
        return mva, places


def _by_label(places: list[tuple[str, int]], order: list[str]) -> tuple[dict[str, int], tuple[str, ...]]:
    """Each constant's index, and any note. The order decides, unless every constant has a label of its own."""
    needed, labels = [label for label in order if label in _KEYS], [label for label, _ in places]
    moved = [(label, usual) for label, usual in zip(labels, order, strict=False) if label != usual]
    moved = [(label, usual) for label, usual in moved if label in order or label in _KEYS]
    if len(set(labels)) == len(labels) and set(needed) <= set(labels) <= set(order):
        return dict(places), ("its constants are not in PSLF's order, and are taken by their labels",) if moved else ()
    if moved:
        raise InputError(f"has the label {moved[0][0]} where PSLF has {moved[0][1]}; check for a missing constant")
    if not order.index(needed[-1]) < len(places) <= len(order):
        raise InputError(f"has {len(places)} constants, where the model has {len(order)}: {', '.join(order)}")
    short = (
        f"it has {len(places)} constants of {len(order)}; those left out are taken to be the last, which are not needed"
    )
    found = {label: index for label, (_, index) in zip(order, places, strict=False)}
    return found, (short,) if len(places) < len(order) else ()


def _tokens(place: str, line: str) -> list[str]:
    """Up to a comment. The # that follows the colon gives the level of recording."""
    tokens = list[str]()
    for token in _TOKEN.findall(line):
        if token == '"':
            raise InputError(f"{place}: a quotation mark is not closed; close it")
        if not token.startswith("#"):
            tokens.append(Quoted(token[1:-1].strip()) if token[0] == '"' else token)
        elif tokens[-1:] != [":"] or not token[1:].isdigit():
            break
    return tokens


def _statements(path: PathLike) -> Iterator[Record]:
    """A slash at the end of a line continues it, unless the next line is a record of its own."""
    start, tokens = "", list[str]()
    for place, line in read_lines(path):
        if not (more := _tokens(place, line)):
            continue
        if tokens[-1:] == ["/"] and not _RECORD.match(line):
            tokens[-1:] = more
            continue
        if tokens:
            yield Record(start, tokens)
        start, tokens = place, more
    if tokens:
        yield Record(start, tokens)


def read_dyd(path: PathLike) -> list[ModelRecord]:
    """The records in service."""
    records, in_service = list[ModelRecord](), True
    for statement in _statements(path):
        place, tokens = statement.place, statement.fields[: -1 if statement.fields[-1] == "/" else None]
        colon = next((at for at, token in enumerate(tokens) if token == ":" and not isinstance(token, Quoted)), 0)
        if tokens and all(token.isalpha() for token in tokens):  # the heading of a section
            in_service = "out of service" not in " ".join(tokens).lower()
        elif in_service and colon >= 5:
            model, bus, _, kilovolts, identifier = tokens[:5]
            records.append(DydRecord(place, [bus, model, identifier, kilovolts, *tokens[colon + 1 :]]))
        elif in_service and tokens and (not colon or is_machine(tokens[0].upper())):
            raise InputError(
                f'{place}: is not a record; write it as model BUS "NAME" KV "ID" : #9 mva=BASE constants, '
                "end a line that goes on with /, and begin a comment with #"
            )
    return records


def is_dyd(path: PathLike) -> bool:
    """By its name or, failing that, its records."""
    return Path(path).suffix.lower() == ".dyd" or any(_RECORD.match(line[:200]) for _, line in read_lines(path))
