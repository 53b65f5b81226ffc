"""A COMTRADE record's .cfg, in the revisions of 1991, 1999 and 2013."""

import math
import re
from datetime import date
from typing import NamedTuple

from rotorwatch.replay.readers.source import MAX_COLUMNS, Source, ask

# The type of an analog value in each form of the data.
FORMS = {"ASCII": "", "BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_PHASE_FIELD = re.compile(r"(?i)|[abcpnz012+-]?[mari]|[abcnf]|df|[stb][\da-f]{1,2}")


class Channel(NamedTuple):
    """A value is `gain` times the sample plus `offset`. `ratio` makes it primary, and is NaN where it is left out."""

    name: str
    phase: str
    circuit: str
    unit: str = ""
    gain: float = 1.0
    offset: float = 0.0
    ratio: float = 1.0


class Start(NamedTuple):
    """Microseconds since 1970, or without a date since midnight. `tick` is the unit of the samples' stamps, in s."""

    micro: int
    dated: bool
    tick: float


class Settings(NamedTuple):
    """`rates` are pairs of a rate, or 0, and the last sample at it. `utc_offset` is in seconds."""

    is_1991: bool
    analogs: list[Channel]
    digitals: list[Channel]
    rates: list[tuple[float, int]]
    start: Start
    form: str
    utc_offset: int | None


def _number(text: str, blank: float = math.nan) -> float:
    """NaN for what is no number."""
    try:
        number = float(text) if text.strip() else blank
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan


def _labels(fields: list[str]) -> tuple[str, str, str]:
    """(name, phase, circuit), where the name and the circuit may hold commas."""
    fields = fields + [""] * (3 - len(fields))
    at = next((i for i in range(1, len(fields) - 1) if _PHASE_FIELD.fullmatch(fields[i])), len(fields) - 2)
    return ",".join(fields[:at]).strip(' "'), fields[at].strip(' "'), ",".join(fields[at + 1 :]).strip(' "')


class _Lines:
    def __init__(self, source: Source, text: str) -> None:
        self.source, self._lines, self._count = source, re.split(r"\r*\n|\r", text.strip("\ufeff\r\n\x1a\0")), 0

    def take(self) -> list[str]:
        """The next line's fields; past the end, one that is blank."""
        self._count += 1
        return "".join(self._lines[self._count - 1 : self._count]).strip().split(",")

    def wrong(self, expected: str, remedy: str = "correct it, or export the record again") -> Exception:
        if self._count > len(self._lines):
            return self.source.error(f"the configuration ends before {expected}; copy it again")
        line = self._lines[self._count - 1]
        return self.source.error(
            f"line {self._count} of the configuration is {line!r:.80}, where COMTRADE has {expected}; {remedy}"
        )


def _analog(lines: _Lines) -> Channel:
    fields = lines.take()
    if len(fields) >= 13 and fields[-1].strip().upper() in ("P", "S"):
        at = len(fields) - 9
    else:
        # The unit is the first field that can be one and has a multiplier and an offset behind it.
        numbers = [not math.isnan(_number(field)) for field in fields]
        fits = (i for i in range(4, len(fields) - 2) if not numbers[i] and numbers[i + 1])
        at = next((i for i in fits if numbers[i + 2] or not fields[i + 2].strip()), 4)
    unit, gain, offset, _, _, _, primary, secondary, side = (fields[at:] + [""] * 9)[:9]
    if math.isnan(_number(gain) + _number(offset, 0)):
        raise lines.wrong("an analog channel with its unit, multiplier and offset")
    ratio = 1.0
    if side.strip().upper() == "S":
        ratio = _number(primary) / _number(secondary) if _number(primary) > 0 < _number(secondary) else math.nan
    return Channel(*_labels(fields[1:at]), unit.strip(' "'), _number(gain), _number(offset, 0), ratio)


def _digital(lines: _Lines) -> Channel:
    fields = lines.take()
    if len(fields) < 2 or not fields[0].strip().isdecimal():
        raise lines.wrong("a digital channel")
    return Channel(*_labels(fields[1:-1] if len(fields) > 4 else [",".join(fields[1:-1]).strip(", ") or fields[1]]))


def _rates(lines: _Lines) -> list[tuple[float, int]]:
    if not 0 <= (count := _number(lines.take()[0], 0)) < 1000:
        raise lines.wrong("the number of sampling rates")
    rates = []
    for _ in range(max(1, int(count))):
        rate, last = (_number(field, 0) for field in [*lines.take(), "?"][:2])
        if not (rate >= 0 and 0 <= last < 1e18):
            raise lines.wrong("a sampling rate and the number of its last sample")
        rates.append((rate if count else 0.0, int(last)))
    return rates


def _start(lines: _Lines, is_1991: bool) -> Start:
    day, _, time = ",".join(lines.take()).partition(",")
    clock = re.fullmatch(r"(\d\d?):(\d\d?):(\d\d?)(?:[.,](\d{0,12}))?", time.strip(", ") or "0:0:0")
    numbers = re.fullmatch(r"(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})", day.strip())
    if not clock or int(clock[1]) > 23 or int(clock[2]) > 59 or int(clock[3]) > 60 or (not numbers and day.strip(" /")):
        raise lines.wrong("the date and time of the first sample")
    fraction = clock[4] or ""
    seconds = int(clock[1]) * 3600 + int(clock[2]) * 60 + int(clock[3])
    micro, tick = seconds * 10**6 + round(float(f"0.{fraction}0") * 1e6), 1e-9 if len(fraction) > 6 else 1e-6
    if not numbers or not int(numbers[2]) or numbers[3] in ("0000", "0001"):
        lines.source.note("the record has no date, so time is in seconds from the first sample's midnight")
        return Start(micro, False, tick)
    order = "ymd" if len(numbers[1]) == 4 else lines.source.mapping.date_order or ("mdy" if is_1991 else "dmy")
    year, month, day_number = (int(numbers[order.index(letter) + 1]) for letter in "ymd")
    try:
        days = (
            date(year + (2000 if year < 70 else 1900 if year < 100 else 0), month, day_number) - date(1970, 1, 1)
        ).days
    except ValueError:
        raise lines.wrong(
            f"a date in the order {order}", f"if it is in another, {ask('date_order', 'dmy', 'mdy')}"
        ) from None
    return Start(days * 86400 * 10**6 + micro, True, tick)


def read_settings(source: Source, text: str) -> Settings:
    lines = _Lines(source, text)
    first = ",".join(lines.take()).rstrip(", ").split(",")
    revision = int(first[-1]) if len(first) > 2 and re.fullmatch(r" *(?:199\d|20\d\d)", first[-1]) else 1991
    counts = re.fullmatch(r"(?i)\d*,(\d{1,9})A,(\d{1,9})D,*", ",".join(lines.take()).replace(" ", ""))
    if not counts:
        raise lines.wrong("the numbers of channels, such as 5,4A,1D")
    if int(counts[1]) + int(counts[2]) > MAX_COLUMNS:
        raise source.error(f"has over {MAX_COLUMNS} channels; export fewer")
    analogs = [_analog(lines) for _ in range(int(counts[1]))]
    digitals = [_digital(lines) for _ in range(int(counts[2]))]
    lines.take()  # the nominal frequency
    rates, start = _rates(lines), _start(lines, revision == 1991)
    lines.take()  # the time of the trigger
    if (form := lines.take()[0].strip().upper()) not in FORMS:
        raise lines.wrong(f"the form of the data ({', '.join(FORMS)})")
    if not (multiplier := _number(lines.take()[0], 1)) >= 0:
        raise lines.wrong("the multiplier of the time stamps")
    start, offset = start._replace(tick=start.tick * (multiplier or 1)), None
    if revision >= 2013 and (code := re.fullmatch(r"(?i)([-+]?)(\d\d?)(?:h(\d\d)?)?", lines.take()[0].strip())):
        offset = int(code[1] + "1") * (int(code[2]) * 3600 + int(code[3] or 0) * 60)
    return Settings(revision == 1991, analogs, digitals, rates, start, form, offset)
