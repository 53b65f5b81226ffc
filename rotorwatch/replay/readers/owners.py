"""Which columns are one unit's, where their names differ: "Bus" and "Line" may be, "G1" and "G2" are not."""

import re
from functools import lru_cache

from rotorwatch.replay.readers.names import WHOLE, Column, words

_UNIT = re.compile(r"\b(?:(?:generator|gen|unit|machine) (?=[a-z]\b)|(?:generator|gen|unit|machine|[gu]) ?(?=\d))")
# Words about the channel, which say nothing of whose it is.
_CHANNEL = re.compile(
    r"\b(?:\d+(?: \d)? ?kv|(?:ch|channel|phasor|analog|p[ma]) ?\d+|[vi][abc012]?|voltage|current|"
    r"pos|positive|seq|sequence|phase|phasor)\b"
)
_ROMAN = {"ii": "2", "iii": "3", "iv": "4"}
_BUS, _LINE = re.compile(r"(?:bus|busbar|bb)[a-z]?\d*|b\d+"), re.compile(r"(?:line|ln|feeder|fdr|tie)[a-z]?\d*|l\d+")
# "CT" is not among them: it is as often a combustion turbine.
_PLACE = re.compile(
    r"(?:bus|busbar|bb|term|terminals?|stator|armature|line|ln|feeder|fdr|branch|bay|breaker|bkr|cb|gsu|xfmr|"
    r"transformer|[pv]t|[hl]v|gen|generator|machine|out|output|load|total|net|gross|grid|system|"
    r"exc|exciter|excitation|avr|field|rotor|turbine|shaft)\d*"
)


def device(label: str) -> str:
    """The "ALDER" of "ALDER:BUS"; empty for a label of one part."""
    return re.sub(r"[:./\\|]?[^:./\\|]*$", "", label)


@lru_cache(1 << 14)
def _tokens(label: str) -> frozenset[str]:
    """Words, each with its number: "Alder Unit 2" gives alder and #2."""
    text = _UNIT.sub("#", " ".join(_ROMAN.get(word, word) for word in _CHANNEL.sub("", words(label)).split()))
    return frozenset(re.sub(r" (?=\d)", "", text).split())


def _numbered_apart(first: str, second: str) -> bool:
    a, b = _tokens(first), _tokens(second)
    stems = [{re.sub(r"(?<=#).*|\d.*", "", token) for token in rest} for rest in (a - b, b - a)]
    return bool(stems[0] & stems[1] - {""})


def _are_nested(first: str, second: str) -> bool:
    return _tokens(first) <= _tokens(second) or _tokens(second) <= _tokens(first)


def _closeness(first: str, second: str) -> float:
    return len(_tokens(first) & _tokens(second)) + 0.5 * (first == second)


class Owners:
    """`pmus` are the labels that have a voltage. `wanted` is the PMU that was asked for, if any."""

    def __init__(self, columns: list[Column], wanted: str | int | None) -> None:
        self._columns = [column for column in columns if column.quantity and column.quantity not in WHOLE]
        self._wanted = _tokens("" if wanted is None else str(wanted))
        self.pmus = list(dict.fromkeys(column.pmu for column in columns if column.quantity in ("v_mag", "v_real")))
        self._with_frequency = {column.pmu for column in columns if column.quantity == "frequency"}
        labels = [column.pmu for column in columns if column.is_phasor or column.quantity in ("p", "q")]
        self._measuring = set(labels)
        # Labels of which no two are alike describe the columns, and do not group them.
        self._are_remarks = len(self._measuring) == len(labels) and len(self.pmus) < 2

    def columns_of(self, pmu: str) -> list[Column]:
        """For each quantity, the columns under the nearest label that goes with this PMU."""
        found = [column for column in self._columns if column.pmu == pmu or self._goes_with(pmu, column)]
        nearest: dict[tuple[str, str], float] = {}
        for column in found:
            key = column.quantity, column.coding
            nearest[key] = max(nearest.get(key, 0), _closeness(pmu, column.pmu))
        return [c for c in found if _closeness(pmu, c.pmu) == nearest[c.quantity, c.coding]]

    def are_halves(self, first: Column, second: Column) -> bool:
        """Whether a magnitude and an angle, or a P and a Q, can be of one measurement."""
        return first.terminal == second.terminal and (self._are_remarks or _are_nested(first.pmu, second.pmu))

    def is_by_place(self, pmu: str, column: Column) -> bool:
        """Whether the column's label is neither the PMU's nor a longer or shorter form of it."""
        return not (self._are_remarks or _are_nested(pmu, column.pmu))

    def _goes_with(self, pmu: str, column: Column) -> bool:
        label, rivals = column.pmu, [other for other in self.pmus if other != pmu]
        is_shared = column.quantity in ("flag", "frequency")  # a PMU has one of each for all its buses
        if _numbered_apart(pmu, label) or (label in rivals and not (is_shared and _tokens(label) < _tokens(pmu))):
            return False
        if column.quantity == "flag" and not rivals and label not in self._measuring:
            return True
        if not self._are_one_pmu(pmu, label):
            return False
        own = _closeness(pmu, label)
        rival = max((_closeness(other, label) for other in rivals if not _numbered_apart(other, label)), default=-1)
        return own > rival or (is_shared and own == rival)

    def _are_one_pmu(self, pmu: str, label: str) -> bool:
        a, b = _tokens(pmu), _tokens(label)
        if a and b and {pmu, label} <= self._with_frequency:
            return False
        if self._are_remarks or _are_nested(pmu, label):
            return True
        if any(all(map(_PLACE.fullmatch, rest)) for rest in (a - b, b - a)):
            return True
        # What is left are names of any kind, such as those of the stations at the ends of lines.
        if any(_tokens(each) and _tokens(each) <= a & b for each in self._with_frequency):
            return self._wanted <= b
        is_bus = any(map(_BUS.fullmatch, a - b))
        if is_bus and any(map(_LINE.fullmatch, b - a)) and device(pmu) == device(label):
            return bool(a & b) or not self._wanted
        is_bus = is_bus and bool(a & b)
        return bool(self._wanted <= b and (is_bus or (device(pmu) and device(pmu) == device(label))))
