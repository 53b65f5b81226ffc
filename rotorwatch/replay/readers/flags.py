"""Rows that a table's own columns say must not be used, judged as a live frame's STAT and time quality are."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rotorwatch.devices.wire import c37118_quality as stat
from rotorwatch.devices.wire.channels import Channels
from rotorwatch.replay.readers.layout import Layout
from rotorwatch.replay.readers.missing import is_missing
from rotorwatch.replay.readers.names import Column
from rotorwatch.replay.readers.source import Source, ask

# Every flag is put into one word: STAT, and above it the time quality byte.
_QUALITY = 1 << 16
_PMU_TQ = 1 << 6
_BAD = stat.PMU_ERROR
# For a field of that word in a column of its own: (its lowest bit, its largest value).
_FIELDS = {
    "DTVLD": (stat.DO_NOT_USE, 1),
    "PMUSYNC": (stat.SYNC_LOST, 1),
    "SORT": (stat.SORTED_BY_ARRIVAL, 1),
    "UNLK": (0x10, 3),
    "PMU_TQ": (_PMU_TQ, 7),
    "MSG_TQ": (_QUALITY, 0x7F),
    **{f"SEC{n + 1}": (_PMU_TQ << n, 1) for n in range(3)},
    **{f"TQ_CNT{n}": (_QUALITY << n, 1) for n in range(4)},
}
# In plain words "valid" and "sync" are good at 1, and as bits of STAT at 0. This is the usual value of a good row.
_USUALLY_GOOD = {"valid": 1, "SYNC": 0}
_GOOD_WORDS = re.compile(r"|nan|good|ok|valid|locked|normal|synchroni[sz]ed")
_BAD_WORDS = re.compile(r"unlocked|unsynchroni[sz]ed|uncertain|suspect|bad.*")
_TRUTH = {"true": 1, "yes": 1, "y": 1, "false": 0, "no": 0, "n": 0}
_OPC_GOOD = range(192, 256)  # the quality byte that many historians keep
_OPENPDC_BITS = 21  # it repeats STAT's objections above the word


def _integer(text: str) -> int | None:
    if re.fullmatch(r"(?=.*[a-f])[\da-f]{4}", text):
        return int(text, 16)
    if re.fullmatch(r"-?\d{1,10}(?:[.,]0*)?", text):
        return int(re.split("[.,]", text)[0])
    return int(text, 16) if re.fullmatch(r"0x[\da-f]{1,8}", text) else None


def _distinct(values: Any) -> tuple[list[str], NDArray[Any]]:
    """(texts, index of each row's)."""
    if isinstance(values, np.ndarray):
        if (values == values[0]).all():
            return [f"{values[0]:.10g}"], np.zeros(len(values), int)
        numbers, index = np.unique(values, return_inverse=True)
        return [f"{number:.10g}" for number in numbers], index
    coded = pc.dictionary_encode(values.cast(pa.string()).fill_null(""))
    return [text.strip().lower() for text in coded.dictionary.to_pylist()], np.asarray(coded.indices, int)


class Flags:
    """Gives the rows of each chunk that must not be used. A code whose meaning is open is asked about."""

    def __init__(self, source: Source, layout: Layout, plain: bool) -> None:
        mapping = source.mapping
        self._source, self._plain = source, plain
        self._settings = Channels(
            accept_test_mode=bool(mapping.accept_test_mode), max_time_error_s=mapping.max_time_error_s or 1e-5
        )
        self._columns = [
            column._replace(coding=coding or column.coding)
            for key, coding in (("status", "STAT"), ("time_quality", "MSG_TQ"), ("flag", ""))
            for column in layout.get(key, [])
        ]
        self._seen: dict[Column, set[str]] = {}
        self._by_opc: set[Column] = set()
        self._good = mapping.good_flag

    def __call__(self, chunk: dict[int, Any]) -> NDArray[np.bool_]:
        parts = {column: self._words(column, chunk[column.position]) for column in self._columns}
        words = np.bitwise_or.reduce(list(parts.values()))
        bad = np.isin(words, [word for word in np.unique(words[words != 0]).tolist() if self._is_bad(word)])
        for column, part in parts.items():
            if part[bad].any():
                self._source.note(f"rows that column {column} marks as bad or unsynchronised are rejected")
        return bad

    def _is_bad(self, word: int) -> bool:
        return bool(stat.objection(word % _QUALITY, word // _QUALITY & 0x0F, 0, self._settings))

    def _words(self, column: Column, values: Any) -> NDArray[np.int64]:
        texts, index = _distinct(values)
        is_first = column not in self._seen
        seen = self._seen.setdefault(column, set())
        if len(seen) < 100:
            seen.update(texts)
        is_quality = column.coding == "word" and "quality" in column.name.lower()
        if is_first and is_quality and texts[np.bincount(index).argmax()] == str(_OPC_GOOD.start):
            self._by_opc.add(column)
        words: NDArray[np.int64] = np.array([self._word(column, text) for text in texts], np.int64)
        if is_first and column.coding in _USUALLY_GOOD and self._good is None:
            self._require_usual_sense(column, texts, index, words)
        return np.take(words, index)

    def _require_usual_sense(self, column: Column, texts: list[str], index: NDArray[Any], words: NDArray[Any]) -> None:
        is_bit = np.array([_integer(text) is not None for text in texts])
        is_stat = column.coding == "SYNC" and any(other.coding in ("DTVLD", "UNLK") for other in self._columns)
        if not is_stat and 2 * (is_bit & (words != 0))[index].sum() >= len(index):
            raise self._source.error(
                f"column {column} is mostly {1 - _USUALLY_GOOD[column.coding]}, and such a flag is good at 1 in some "
                f"exports and at 0 in C37.118; for the value of a good row, {ask('good_flag', 0, 1)}"
            )

    def _word(self, column: Column, text: str) -> int:
        if _GOOD_WORDS.fullmatch(text):
            return 0
        if _BAD_WORDS.fullmatch(text) or (is_missing(text) and len(text) > 4):  # a historian's state, but not "n/a"
            return _BAD
        if is_missing(text):
            return 0
        if text in _TRUTH and column.coding in _USUALLY_GOOD:
            return 0 if _TRUTH[text] else _BAD
        number = _TRUTH.get(text) if text in _TRUTH and column.coding in (*_FIELDS, "PMUERR") else _integer(text)
        if number is not None and (word := self._coded(column, number)) is not None:
            return word
        if self._plain and column.coding == "word" and len(self._seen[column]) == 1:
            return 0  # the plain form allows any other columns, and this one tells no row from another
        key, what = "status", "STAT word"
        if column.coding == "time quality":
            key, what = "time_quality", "time quality code of FRACSEC"
        raise self._source.error(
            f"column {column} holds {text!r:.40}, whose meaning is not known; if it is the C37.118 {what}, in "
            f"decimal or as 0x…, {ask(key, column.position)}; to use every row, --log ignore_status=true"
        )

    def _coded(self, column: Column, number: int) -> int | None:
        """The number's part of the word; None if it is not clear."""
        coding = column.coding
        if column in self._by_opc:
            return 0 if number in _OPC_GOOD else _BAD
        if coding == "PMUERR":  # one bit in the 2005 standard, and two since
            return _BAD * bool(number) if 0 <= number <= 3 else None
        if coding in _FIELDS:
            lowest, largest = _FIELDS[coding]
            return number * lowest if 0 <= number <= largest else None
        if coding in _USUALLY_GOOD:
            good = _USUALLY_GOOD[coding] if self._good is None else self._good
            return {good: 0, 1 - good: _BAD}.get(number)
        if coding == "time quality":
            # FRACSEC and STAT each have such a code, and a column of 0 and 1 may be neither.
            readings = {self._is_bad(number * _QUALITY), self._is_bad(min(number, 7) * _PMU_TQ)}
            is_clear = 0 <= number < 16 and len(readings) == 1 and not {"0", "1"} <= self._seen[column]
            return number * _QUALITY if is_clear else None
        if not -0x8000 <= number < 1 << _OPENPDC_BITS:
            return None
        if coding == "STAT":
            return number % _QUALITY | (_BAD if number >= _QUALITY and not number & 0xF000 else 0)
        # A word of unknown origin is bad if it is so both as STAT and as "anything but 0".
        return number % _QUALITY if number == 0 or (number > 0 and number & 0xF000) else None
