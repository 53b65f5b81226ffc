"""PSS/E's free format: fields between commas or blanks, quoted text, and a slash that ends a record."""

import re
from dataclasses import dataclass

from rotorwatch.errors import InputError
from rotorwatch.files import PathLike, read_text

MAX_CASE_BYTES = 256 << 20

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|[,/]|[^\s,/'"]+|['"]""")
_NUMBER = re.compile(r"[+-]?(\d{1,12}(\.\d*)?|\.\d+)([ED][+-]?\d{1,2})?", re.ASCII | re.IGNORECASE)


class Quoted(str):
    """A field that stood in quotation marks, so is text even if it looks like a number."""

    __slots__ = ()


@dataclass(frozen=True, slots=True)
class Record:
    place: str
    fields: list[str]

    def text(self, index: int, default: str = "") -> str:
        return (self.fields[index] if index < len(self.fields) else "") or default

    def is_text(self, index: int) -> bool:
        text = self.fields[index] if index < len(self.fields) else ""
        return isinstance(text, Quoted) or bool(text and not _NUMBER.fullmatch(text))

    def number(self, index: int, name: str, default: float | None = None) -> float:
        text = self.text(index)
        if not text and default is not None:
            return default
        if not _NUMBER.fullmatch(text):
            raise InputError(f"{self.place}: {name} is {repr(text[:30]) if text else 'missing'}; give a number")
        return float(text.upper().replace("D", "E"))

    def positive(self, index: int, name: str, default: float | None = None) -> float:
        if not 1e-6 <= (value := self.number(index, name, default)) <= 1e9:
            raise InputError(f"{self.place}: {name} is {value:g}; give its real value, above 0")
        return value

    def whole(self, index: int, name: str, default: int | None = None) -> int:
        value = self.number(index, name, default)
        if value != int(value):
            raise InputError(f"{self.place}: {name} is {value:g}; give a whole number, or check the fields before it")
        return int(value)


def read_lines(path: PathLike) -> list[tuple[str, str]]:
    """(place, text) of each line that is not an @! comment."""
    lines = enumerate(read_text(path, MAX_CASE_BYTES).split("\n"), 1)
    return [(f"{path}, line {number}", line) for number, line in lines if not line.lstrip().startswith("@!")]


def split(place: str, line: str) -> tuple[list[str], bool]:
    """The fields before any slash, and whether there is one. Two commas in a row leave a field empty."""
    fields, previous = list[str](), ","
    for token in _TOKEN.findall(line):
        if token == "/":
            return fields, True
        if token in ("'", '"'):
            raise InputError(f"{place}: a quotation mark is not closed; close it")
        if token != ",":
            fields.append(Quoted(token[1:-1].strip()) if token[0] in "'\"" else token)
        elif previous == ",":
            fields.append("")
        previous = token
    return fields, False
