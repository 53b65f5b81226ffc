"""Dates and times of day, as UNIX seconds."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rotorwatch.devices.quantities import Array
from rotorwatch.replay.readers.missing import is_missing
from rotorwatch.replay.readers.source import Source, ask

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PATTERN = (
    r"(?i)^\s*'?(?:(?P<a>\d{1,4}|[a-z]{3,9})[-/. ](?P<b>\d{1,2}|[a-z]{3,9})(?:[-/. ]|, )(?P<c>\d{1,4})(?:,? +|[T_]))?"
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d):(?P<second>\d\d?)(?:[.,](?P<fraction>\d{1,12})|:(?P<milli>\d{3}))?"
    r"\s*(?P<half>[ap]m)?\s*(?P<zone>Z|UTC|GMT)?(?P<offset>[-+]\d\d(?::?\d\d)?)?\s*$"
)


def _each(texts: Any, convert: Any) -> Array:
    """For texts that have few distinct values."""
    coded = pc.dictionary_encode(texts)
    values = np.array([convert(text) for text in coded.dictionary.to_pylist()], float)
    return np.asarray(values[np.asarray(coded.indices, int)])


def _field(text: str) -> float:
    if text.isalpha():
        return _MONTHS.index(text[:3].lower()) + 1 if text[:3].lower() in _MONTHS else 0
    return int(text or 0)


def _offset(text: str) -> float:
    digits = text[1:].replace(":", "").ljust(4, "0")
    return (int(digits[:2]) * 3600 + int(digits[2:]) * 60) * (-1 if text[:1] == "-" else 1)


class Dates:
    """Converts one column, chunk after chunk. Unless its rows are `ordered` by time, a step back means nothing."""

    def __init__(self, source: Source, name: str, ordered: bool = True) -> None:
        self._ordered = ordered
        self._source, self._name, self._order = source, name, source.mapping.date_order
        self._last, self._zoned = np.zeros(0), set[bool]()

    def __call__(self, values: Any) -> Array:
        known = np.asarray(values.is_valid(), bool).copy()
        values, seconds = values.drop_null(), np.full(len(known), np.nan)
        for kind in () if pa.types.is_timestamp(values.type) else (pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
            try:
                values[:1].cast(kind)  # failing on every row is slow
                values = values.cast(kind)
                break
            except pa.ArrowInvalid:
                continue
        dated = True
        if pa.types.is_timestamp(values.type):
            per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[values.type.unit]
            counts, zoned = values.cast(pa.int64()).to_numpy(), values.type.tz is not None
            micro = (counts + 500) // 1000 if per_second > 10**6 else counts * (10**6 // per_second)
        else:
            parts = pc.extract_regex(values, _PATTERN)
            for text in values.filter(parts.is_null()).unique().to_pylist():
                if not is_missing(text.strip()):
                    raise self._bad(text)
            known[known] = np.asarray(parts.is_valid(), bool)
            if not known.any():
                return seconds
            micro, zoned, dated = self._parse(parts.drop_null(), values.filter(parts.is_valid()))
        if len(micro):
            self._zoned.add(zoned)
            if len(self._zoned) > 1:
                raise self._mixed()
            seconds[known] = (micro if zoned else self._local(micro) if dated else self._undated(micro)) / 1e6
        return seconds

    def _bad(self, text: str) -> Exception:
        return self._source.error(
            f"{self._name} is {text!r:.60}, which is no date and time that can be read; "
            "export it like 2024-03-31 14:05:09.033, with the fraction of the second, or check date_order"
        )

    def _mixed(self) -> Exception:
        return self._source.error(f"only some rows of {self._name} have a date or a zone; export them all alike")

    def _parse(self, parts: Any, texts: Any) -> tuple[Any, bool, bool]:
        hour, minute, second = (_each(parts.field(name), _field) for name in ("hour", "minute", "second"))
        half = _each(parts.field("half"), lambda text: {"": -1, "am": 0, "pm": 12}[text.lower()])
        wrong = (hour > np.where(half < 0, 23, 12)) | (minute > 59) | (second > 60)
        whole = np.where(half < 0, hour, hour % 12 + half) * 3600 + minute * 60 + second
        whole -= _each(parts.field("offset"), _offset)
        zoned = _each(parts.field("zone"), len) + _each(parts.field("offset"), len) > 0
        dated = _each(parts.field("a"), len) > 0
        if zoned.any() != zoned.all() or dated.any() != dated.all():
            raise self._mixed()
        if dated.any():
            year, month, day = self._date(parts, texts)
            first = ((year - 1970) * 12 + month - 1).astype(int).astype("M8[M]")
            days = first.astype("M8[D]") + (day - 1).astype(int)
            wrong |= (month < 1) | (month > 12) | (days.astype("M8[M]") != first)
            whole += days.astype(int) * 86400.0
        if wrong.any():
            raise self._bad(texts[int(wrong.argmax())].as_py())
        digits = pc.utf8_rpad(pc.binary_join_element_wise(parts.field("fraction"), parts.field("milli"), ""), 12, "0")
        micro = whole.astype(np.int64) * 10**6 + (digits.cast(pa.int64()).to_numpy() + 500_000) // 10**6
        micro[second == 60] = 0  # a leap second has no UNIX time, and the engine counts such a stamp out
        return micro, bool(zoned.any() and dated.any()), bool(dated.any())

    def _date(self, parts: Any, texts: Any) -> tuple[Array, Array, Array]:
        a, b, c = (_each(parts.field(name), _field) for name in "abc")
        first = parts[0].as_py()
        order = "ymd" if len(first["a"]) == 4 and first["a"].isdigit() else self._order
        if not order:
            if first["a"].isalpha() or first["b"].isalpha():
                order = "mdy" if first["a"].isalpha() else "dmy"
            elif len(first["c"]) == 4 and (a.max() > 12 or b.max() > 12):
                order = "dmy" if a.max() > 12 else "mdy"
            elif len(first["c"]) < 4 or (a != b).any():
                choices = ("dmy", "mdy", "ymd")[: 2 if len(first["c"]) == 4 else 3]
                raise self._source.error(
                    f"{self._name} is {texts[int((a != b).argmax())].as_py()!r}, in which the day or the month could "
                    f"come first; {ask('date_order', *choices)}"
                )
            if order:
                self._order = order
                self._source.note(f"dates are read {'day' if order == 'dmy' else 'month'} first")
        fields = dict(zip(order or "dmy", (a, b, c), strict=True))
        year = fields["y"]
        return year + np.where(year < 70, 2000, np.where(year < 100, 1900, 0)), fields["m"], fields["d"]

    def _steps(self, micro: Any) -> Array:
        steps: Array = np.diff(micro, prepend=self._last if len(self._last) else micro[:1]) / 1e6
        self._last = micro[-1:]
        return steps

    def _undated(self, micro: Any) -> Any:
        self._source.note(f"{self._name} has no date, so time is in seconds from the first row's midnight")
        days = np.cumsum(np.round(self._steps(micro) / 86400)).astype(np.int64)
        micro = micro - days * 86400 * 10**6
        self._last = micro[-1:]
        return micro

    def _local(self, micro: Any) -> Any:
        if not (zone := self._source.mapping.time_zone):
            self._source.note(f"{self._name} has no zone and is read as UTC; for local time, set time_zone")
            steps = self._steps(micro)
            if self._ordered and (np.abs(steps * np.sign(np.median(steps)) + 3600) < 2).any():
                raise self._source.error(
                    f"{self._name} steps back by an hour, as at the end of daylight saving; export in UTC or with "
                    f"offsets; if the rows are only out of order, {ask('time_zone', 'UTC')}"
                )
            return micro
        if re.fullmatch(r"UTC|[-+]\d\d(:?\d\d)?", zone):
            return micro - int(_offset(zone.removeprefix("UTC"))) * 10**6
        try:
            return pc.assume_timezone(pa.array(micro, pa.timestamp("us")), zone).cast(pa.int64()).to_numpy()
        except pa.ArrowException as error:
            cause = "is unknown"
            if re.search("ambiguous|doesn't exist", str(error)):
                cause = "repeats or skips a time of this log for daylight saving"
            raise self._source.error(
                f"time_zone {zone!r:.60} {cause}; give a name such as Europe/Oslo, or a fixed offset such as -05:00"
            ) from None
