"""What a header says about each column, taking its rows and the other columns into account."""

import re

from rotorwatch.replay.readers.names import WHOLE, Column, interpret, part_of, unit_of, words
from rotorwatch.replay.readers.vendor_names import is_a_vendors, phase_in, read_names

_JSIS_TYPES = {"VPM", "VPA", "VPR", "VPI"}


def describe(header: list[list[str]], width: int) -> list[Column]:
    rows = [row[:width] + [""] * (width - len(row)) for row in header] or [[""] * width]
    if len(rows) == 1:
        columns = read_names(rows[0])
    elif at := next((i for i in range(1, len(rows) - 1) if _is_jsis(*rows[i : i + 2])), 0):
        columns = _from_jsis(*rows[at - 1 : at + 2])
    else:
        columns = _from_rows(rows)
    return with_phases(_without_false_flags(with_unit_names(columns)))


def _is_units(row: list[str]) -> bool:
    return 2 * sum(bool(unit_of(cell)) for cell in row) > sum(map(bool, row))


def _is_jsis(types: list[str], units: list[str]) -> bool:
    return bool(_JSIS_TYPES & set(map(str.upper, types))) and sum(bool(unit_of(cell)) for cell in units) > 2


def _from_jsis(names: list[str], types: list[str], units: list[str]) -> list[Column]:
    """WECC's form has rows of names, types, units and free text. The type decides, and the name gives the PMU."""
    columns = []
    for named, kind, unit in zip(with_unit_names(read_names(names)), types, units, strict=True):
        typed = interpret(named.position, kind)
        if typed.quantity and named.quantity[:2] != typed.quantity[:2]:
            named = typed._replace(name=named.name, pmu="" if typed.quantity in WHOLE else named.name)
        name = named.name if names.count(named.name) == 1 else f"{named.name} {kind}"
        columns.append(named._replace(name=name, quantity=typed.quantity or named.quantity, unit=unit_of(unit)))
    return columns


def _from_rows(rows: list[list[str]]) -> list[Column]:
    """From rows of quantities, of units and of labels, in any order."""
    width, units = len(rows[0]), [row for row in rows if _is_units(row)][-1:]
    rest = [row for row in rows if row not in units] or rows
    # A row of tags is a name by itself, and any row that describes them can add only the phase.
    tags = [row for row in rest if is_a_vendors(row) and len(set(row)) == width][:1]
    scores = [sum(bool(column.quantity or part_of(column.name)) for column in read_names(row)) for row in rest]
    named = [row for row, score in zip(rest, scores, strict=True) if score >= min(max(scores), width / 2)]
    labels = [row for row in rest if row not in named + tags and len(set(row)) < width - 1]
    names = [" ".join(dict.fromkeys(row[i] for row in tags or named if row[i])) for i in range(width)]
    for i, column in enumerate(read_names(names)):
        if not column.quantity:
            names[i] = next((row[i] for row in rows if interpret(i, row[i]).quantity in ("time", "date")), names[i])
        if units and unit_of(units[0][i]) not in ("", interpret(i, names[i]).unit):
            names[i] += f" ({units[0][i]})"
    columns = []
    for i, column in enumerate(read_names(names)):
        label = ""
        for row in labels:
            label = label if row[i] in label else f"{label} {row[i]}".strip()
        if label and column.quantity not in WHOLE:
            column = column._replace(name=f"{label} {column.name}", pmu=f"{label} {column.pmu}".strip())
        if tags and column.is_phasor and not column.phase:
            column = column._replace(phase=phase_in(" ".join(row[i] for row in named if row not in tags)))
        columns.append(column)
    return columns


def with_unit_names(columns: list[Column]) -> list[Column]:
    """Beside "U1 VM", U1 is a generating unit and no voltage, so that "U1 IM" is its current."""
    labels = {words(c.pmu): c.pmu for c in columns if c.is_phasor and re.search(r"\bu\d+$", words(c.pmu))}
    result = []
    for column in columns:
        found = re.fullmatch(r"(.*?u\d+)[\W_]+(.+)", column.name, re.IGNORECASE) if labels else None
        if found and (label := labels.get(words(found[1]))) and not words(column.pmu).startswith(words(label)):
            rest = interpret(column.position, found[2])
            if rest.quantity or column.pmu:
                column = rest._replace(name=column.name, pmu=f"{label} {rest.pmu}".strip())
        result.append(column)
    return result


def _without_false_flags(columns: list[Column]) -> list[Column]:
    """What follows a flag's name is a PMU only if there is one so named: "Sync angle" is no flag."""
    pmus = {column.pmu for column in columns if column.quantity != "flag"}

    def is_false(column: Column) -> bool:
        trails = column.pmu not in pmus and words(column.name).endswith(f" {words(column.pmu)}")
        return trails and column.coding not in ("", "STAT", "word")

    return [Column(column.position, column.name) if is_false(column) else column for column in columns]


def with_phases(columns: list[Column]) -> list[Column]:
    """Settles what only the neighbours can: V1 beside V3 is phase A, and alone the positive sequence."""
    seen, result = {(column.pmu, column.quantity, column.phase) for column in columns}, []
    for column in columns:
        if column.phase.isdigit():
            three = (column.pmu, column.quantity, "3") in seen
            phase = "ABC"[int(column.phase) - 1] if three else "" if column.phase == "1" else "other"
            column = column._replace(phase=phase)
        elif not column.phase and words(column.name).endswith("a") and column.is_phasor:
            # Beside VB and VC, VA is a phase and not an angle.
            magnitude = column.quantity[:2] + "mag"
            if (column.pmu, magnitude, "B") in seen and (column.pmu, magnitude, "A") not in seen:
                column = column._replace(quantity=magnitude, phase="A", unit="")
        result.append(column)
    return result
