"""What the name of a column says about it."""

import re
from typing import NamedTuple

PLAIN = {
    "v_mag_kv": ("v_mag", "kV"),
    "v_ang_deg": ("v_ang", "deg"),
    "i_mag_a": ("i_mag", "A"),
    "i_ang_deg": ("i_ang", "deg"),
    "freq_hz": ("frequency", "Hz"),
    "p_pu": ("p", "pu"),
    "tm_pu": ("tm", "pu"),
    "efd_pu": ("efd", "pu"),
    "arrival": ("arrival", ""),
    "time": ("time", ""),
}

_UNITS = {
    "kV": "k ?v|kilovolts?",
    "V": "v|volts?",
    "kA": "k ?a|kiloamp(?:ere)?s?",
    "A": "a|amp(?:ere)?s?",
    "pu": "p ?u|per unit",
    "deg": "deg(?:ree)?s?",
    "rad": "rad(?:ian)?s?",
    "MW": "mw|mvar",
    "kW": "k ?w|k ?var",
    "W": "w|watts?|vars?",
    "Hz": "hz",
    "s": "s|sec(?:ond)?s?",
    "ms": "ms|msec|milli(?:second)?s?",
    "us": "us|usec|micro(?:second)?s?",
    "ns": "ns|nano(?:second)?s?",
}
_PARTS = {
    "mag": "magnitude|magn?|amplitude|modulus|mod|rms|abs|m",
    "ang": "phase ?angle|angle|ang|phase|phi|theta|arg|a",
    "real": "real|re|r",
    "imag": "imaginary|imag|im|i",
}
_SEQUENCE = "(?: ?seq(?:uence)?)?"
_PHASES = {
    "": f"pos(?:itive)?{_SEQUENCE}|ps|p|ph|t|l ?n",
    "LL": "l ?l",
    "AB": "ab",
    "other": f"(?:neg(?:ative)?|zero){_SEQUENCE}|bc|ca|0|n",
    **{letter.upper(): f"(?:phase ?)?(?:{letter}n?|l{n})" for n, letter in enumerate("abc", 1)},
    **{digit: digit for digit in "123"},
}
_OTHERS = {
    "ignored": r"df ?dt|d ?freq|rocof|freq(?:uency)? (?:dev\w*|error|rate)|(?:delta|d) f\w*|power factor|"
    r"apparent power|time (?:quality|zone|base|error)",
    "efd": "efd|vfd?|(?:field|excitation) ?volt(?:s|age)",
    "ifd": "ifd|(?:field|excitation) ?current",
    "tm": "tm",
    "frequency": "frequency|freq|f",
    "q": "reactive ?power|q(?:out|gen|[egt])?|(?=mvar)",
    "p": "(?:active|real) ?power|power|p(?:out|gen|[egt])?|(?=mw)",
    "status": "stat(?:us)?(?: ?(?:word|flags?))?|quality",
}
_WHOLE = {
    "time": r"(?:(?:utc|gps|local|unix|epoch|elapsed|relative) ?)?(?:date ?(?:and )?time|time ?stamp|time|t|ts|soc|"
    r"epoch|utc|zeit|seconds)(?: ?(?:in|utc|gmt|local|stamp|of day|[a-z]{1,2}[sd]?t))?",
    "date": "date|datum|day",
    "fraction": "frac ?sec|fraction(?: of second)?|frac|(?=ms|milli|us|micro|ns|nano)",
    "arrival": "arrival(?: time)?",
    "pmu_column": "(?:pmu|station|device|term(?:inal)?|generator)(?: ?(?:id|name))?|id ?code",
}


def _any(patterns: dict[str, str]) -> str:
    return "|".join(patterns.values())


def _which(patterns: dict[str, str], text: str | None) -> str:
    return next((key for key, pattern in patterns.items() if text and re.fullmatch(pattern, text)), "")


_UNIT = rf"(?: ?(?:in )?(?P<unit>{_any(_UNITS)}))?"
_KIND = (
    rf"(?:(?P<before>phase ?[abc]|(?:pos(?:itive)?|neg(?:ative)?|zero){_SEQUENCE}) ?)?"
    rf"(?P<kind>voltage|volts?|current|curr?|[vui])(?: ?phasor)?(?: ?(?P<phase>{_any(_PHASES)}))?"
)
_BODIES = [
    *((key, f"(?:{pattern}){_UNIT}") for key, pattern in list(_OTHERS.items())[:3]),
    ("", rf"{_KIND} ?(?P<part>{_any(_PARTS)})(?: (?P<after>{_any(_PHASES)}))?{_UNIT}(?: rms)?(?P<end> l ?[ln])?"),
    ("", rf"{_KIND}(?: (?P<unit>{_any(_UNITS)}))?"),
    *((key, f"(?:{pattern}){_UNIT}") for key, pattern in list(_OTHERS.items())[3:]),
]
# The PMU's name comes before the quantity, or failing that after it.
_PATTERNS = [(key, re.compile(form.format(body))) for form in (r"\b{}$", r"^{}\b") for key, body in _BODIES]


class Column(NamedTuple):
    """`quantity` is a key of the [log] table. Each text is empty where the name does not give it."""

    position: int
    name: str
    quantity: str = ""
    unit: str = ""
    phase: str = ""
    pmu: str = ""

    def __str__(self) -> str:
        return f"{self.position} {self.name!r:.80}"


def plain_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().lower())


def _spaced(name: str) -> str:
    return re.sub(r"(?<=[a-z\d])(?=[A-Z][a-z])", " ", name[:200]).replace("°", " deg").replace("µ", "u")


def words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", _spaced(name).lower()))


def is_unit(cell: str) -> bool:
    return bool(_which(_UNITS, words(cell)))


def interpret(position: int, name: str) -> Column:
    if plain_name(name) in PLAIN:
        return Column(position, name, *PLAIN[plain_name(name)])
    text = words(name)
    for key, pattern in _WHOLE.items():
        if found := re.fullmatch(f"(?:{pattern}){_UNIT}", text):
            return Column(position, name, key, _which(_UNITS, found["unit"]))
    matches = [(key, found) for key, pattern in _PATTERNS if (found := pattern.search(text)) and found[0]]
    if not matches:
        last = text.rpartition(" ")[2]
        return Column(position, name, "", _which(_UNITS, last) if last != text and name[-1] in ")]" else "")
    # In "Freq V" or "P (kW)" the longest reading is the right one.
    key, found = max(matches, key=lambda match: (match[0] in ("ignored", "ifd"), len(match[1][0])))
    groups, unit = found.groupdict(), _which(_UNITS, found["unit"])
    spans = [word.span() for word in re.finditer(r"[^\W_]+", _spaced(name))]
    first, last_word = text[: found.start()].count(" "), text[: found.end()].count(" ")
    pmu = _spaced(name)[: spans[first][0]] if first else _spaced(name)[spans[min(last_word, len(spans) - 1)][1] :]
    pmu = pmu.strip(" _-:./()[]")
    if key:
        return Column(position, name, "" if key == "ignored" else key, unit, "", pmu)
    kind, part = "v" if found["kind"][0] in "vu" else "i", _which(_PARTS, groups.get("part"))
    labels = [groups.get(group) for group in ("phase", "before", "after", "end")]
    if kind == "i" and part != "ang" and labels[2] == "a" and not unit:
        labels[2], unit = None, "A"
    phase = next((known for label in labels if (known := _which(_PHASES, (label or "").strip()))), "")
    if groups.get("part") == "a" and unit in ("V", "kV", "A", "kA", "pu"):
        part, phase = "mag", phase or "A"
    elif groups.get("part") == "a" and kind == "i" and re.search(r"[(\[]a[)\]]", name.lower()):
        part, unit = "mag", "A"
    return Column(position, name, f"{kind}_{part or ('ang' if unit in ('deg', 'rad') else 'mag')}", unit, phase, pmu)


def _names(header: list[list[str]], width: int) -> list[tuple[str, str]]:
    """(name, PMU) of each column, from rows of quantities, of units and of labels."""
    rows = [row[:width] + [""] * (width - len(row)) for row in header]
    if len(rows) < 2:
        return [(cell, "") for cell in (rows[0] if rows else [""] * width)]
    units = [row for row in rows if 2 * sum(map(is_unit, row)) > sum(map(bool, row))][-1:]
    rest = [row for row in rows if row not in units] or rows
    scores = [sum(bool(interpret(0, cell).quantity or _which(_PARTS, words(cell))) for cell in row) for row in rest]
    named = [row for row, score in zip(rest, scores, strict=True) if score >= min(max(scores), width / 2)]
    labels = [row for row in rest if row not in named and len(set(row)) < width - 1]
    result = []
    for i in range(width):
        pmu = ""
        for row in labels:
            pmu = pmu if row[i] in pmu else f"{pmu} {row[i]}".strip()
        name = " ".join(dict.fromkeys(row[i] for row in named if row[i]))
        if not interpret(i, name).quantity:
            name = next((row[i] for row in rows if interpret(i, row[i]).quantity in ("time", "date")), name)
        stated = interpret(i, name).unit
        unit = next((row[i] for row in units if is_unit(row[i]) and _which(_UNITS, words(row[i])) != stated), "")
        result.append((f"{name} ({unit})" if unit else name, pmu))
    return result


def describe(header: list[list[str]], width: int) -> list[Column]:
    columns = []
    for position, (name, label) in enumerate(_names(header, width)):
        column = interpret(position, name)
        if label and column.quantity not in _WHOLE:
            column = column._replace(name=f"{label} {name}", pmu=f"{label} {column.pmu}".strip())
        columns.append(column)
    seen = {(column.pmu, column.quantity, column.phase) for column in columns}
    for i, column in enumerate(columns):
        if column.phase.isdigit():
            three = (column.pmu, column.quantity, "3") in seen
            phase = "ABC"[int(column.phase) - 1] if three else "" if column.phase == "1" else "other"
            columns[i] = column._replace(phase=phase)
        elif not column.phase and words(column.name).endswith("a") and column.quantity[:2] in ("v_", "i_"):
            # Beside VB and VC, VA is a phase and not an angle.
            magnitude = column.quantity[:2] + "mag"
            if (column.pmu, magnitude, "B") in seen and (column.pmu, magnitude, "A") not in seen:
                columns[i] = column._replace(quantity=magnitude, phase="A", unit="")
    return columns
