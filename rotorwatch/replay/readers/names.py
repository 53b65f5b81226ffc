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
    "kV": "k ?v(?:olts?)?|kilovolts?",
    "V": "v|volts?",
    "kA": "k ?a(?:mps?)?|kiloamp(?:ere)?s?",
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
    r"apparent power|time (?:zone|base|error(?! flag))|(?:trig(?:ger)?|event|alarm|fault|trip|breaker|bkr|cb|avr|pss|"
    r"[ou]el|limiter|exciter|gov(?:ernor)?|valve|tap) ?\d* (?:flags?|stat(?:us)?|locked|sync|error)",
    "efd": "efd|vfd?|(?:field|excitation) ?volt(?:s|age)",
    "ifd": "ifd|(?:field|excitation) ?current",
    "tm": "tm",
    "frequency": "frequency|freq|f",
    "q": "reactive ?power|q(?:out|gen|[egt])?|(?=mvar)",
    "p": "(?:active|real) ?power|power|p(?:out|gen|[egt])?|(?=mw)",
}
# Columns that say whether a row may be used, by how they are coded.
_FLAGS = {
    "STAT": "stat(?: ?(?:word|flags?))?",
    "word": "(?:status|(?:data ?)?quality)(?: ?(?:word|flags?|code))?|flags?|lstate",
    "MSG_TQ": "msg ?tq|message time quality",
    "PMU_TQ": "pmu ?tq|pmu time quality",
    "time quality": "(?:time|clock) ?quality(?: ?(?:flags?|code))?|tq",
    "valid": "(?:(?:data ?)?(?:is ?)?valid(?:ity)?|is ?good|good|locked|tsok|pmdok|synchroni[sz]ation ?is ?valid|"
    "data ?ok|(?:is |in )sync|sync(?:h?ed|hroni[sz]ed)|"
    "(?:gps|clock|time) ?(?:lock(?:ed)?|valid|sync(?:ed|hroni[sz]ed)?))(?: flag)?",
    "SYNC": "(?:pmu )?sync(?: flag)?",
    "DTVLD": "dtvld",
    "PMUERR": "pmu ?err(?:or)?|data ?error|(?:data ?)?invalid|questionable|bad ?data|(?:^|is )bad$",
    "PMUSYNC": "pmusync|(?:time )?sync ?(?:error|lost|loss)|time error flag|unsync(?:h?ed|hroni[sz]ed)?",
    "SORT": "sort|data ?sorting|sort(?:ed)? by arrival",
    "UNLK": "unlk ?[12]?|(?:time |clock )?unlock(?:ed)?(?: ?time)?",
    **{f"SEC{n}": f"sec{n}" for n in range(1, 4)},
    **{f"TQ_CNT{n}": f"tq ?cnt{n}" for n in range(4)},
}
WHOLE = {
    "time": r"(?:(?:utc|gps|local|unix|epoch|elapsed|relative) ?)?(?:date ?(?:and )?time|time ?stamp|time|t|ts|soc|"
    r"epoch|utc|zeit|seconds)(?: ?(?:in|utc|gmt|local|stamp|of day|[a-z]{1,2}[sd]?t))?",
    "date": "date|datum|day",
    "fraction": "frac ?sec|fraction(?: of second)?|frac|(?=ms|milli|us|micro|ns|nano)",
    "arrival": "arrival(?: time)?",
    "pmu_column": "(?:pmu|station|device|term(?:inal)?|generator)(?: ?(?:id|name))?|id ?code",
    "tag": "(?:pi |point ?)?(?:tag|point|signal|channel|measurement|variable|metric|attribute|stream|item|sensor|"
    "series)(?: ?(?:name|id|path))?|name|quantity|parameter|field|key|path",
    "value": "(?:tag |point |measured |float ?)?(?:value|val|reading)",
    "unit_column": "(?:eng(?:ineering)? ?)?units?(?: of measure)?|uom",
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
LONG_PARTS = "magnitude|mag|amplitude|abs|angle|ang|arg|real|re|imaginary|imag|im"
_BODIES = [
    *((key, f"(?:{pattern}){_UNIT}") for key, pattern in list(_OTHERS.items())[:3]),
    ("", rf"{_KIND} ?(?P<part>{_any(_PARTS)})(?: (?P<after>{_any(_PHASES)}))?{_UNIT}(?: rms)?(?P<end> l ?[ln])?"),
    ("", rf"{_KIND}(?: (?P<unit>{_any(_UNITS)}))?"),
    ("", rf"(?P<part>{LONG_PARTS})(?: part)?(?: of)? ?{_KIND}(?: (?P<unit>{_any(_UNITS)}))?"),
    *((key, f"(?:{pattern}){_UNIT}") for key, pattern in list(_OTHERS.items())[3:]),
    *((key, f"(?:{pattern})(?: hex| code| bit)?") for key, pattern in _FLAGS.items()),
]
# The PMU's name comes before the quantity, or failing that after it.
_PATTERNS = [(key, re.compile(form.format(body))) for form in (r"\b{}$", r"^{}\b") for key, body in _BODIES]


class Column(NamedTuple):
    """`quantity` is a key of the [log] table. Each text is empty where the name does not give it.

    `terminal` tells apart the phasors of one PMU, and `coding` says how a column whose quantity is "flag" is read.
    `usually_degrees` is for the names of a tool that writes its angles so.
    """

    position: int
    name: str
    quantity: str = ""
    unit: str = ""
    phase: str = ""
    pmu: str = ""
    terminal: str = ""
    coding: str = ""
    usually_degrees: bool = False

    @property
    def is_phasor(self) -> bool:
        return self.quantity[:2] in ("v_", "i_")

    def __str__(self) -> str:
        return f"{self.position} {self.name!r:.80}"


def plain_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().lower())


def _spaced(name: str) -> str:
    return re.sub(r"(?<=[a-z\d])(?=[A-Z][a-z])", " ", name[:200]).replace("°", " deg").replace("µ", "u")


def words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", _spaced(name).lower()))


def unit_of(cell: str) -> str:
    return _which(_UNITS, words(cell))


def part_of(cell: str) -> str:
    return _which(_PARTS, words(cell))


def split_unit(name: str) -> tuple[str, str]:
    """(name, unit), where a unit in brackets ends the name."""
    found = re.search(r"[(\[]([^()\[\]]{1,20})[)\]]$", name)
    return (name[: found.start()].strip(), unit) if found and (unit := unit_of(found[1])) else (name, "")


def is_long_form(names: list[str]) -> bool:
    """Whether these are the columns of a table with a row for each tag and time."""
    return all(any(re.fullmatch(WHOLE[key], words(name)) for name in names) for key in ("tag", "value"))


def _rank(match: tuple[str, re.Match[str]]) -> tuple[bool, int]:
    """In "Freq V" or "P (kW)" the longest reading is the right one, but "V mag quality" is no voltage."""
    key, found = match
    if not key and _which(_UNITS, found["unit"]) in ("MW", "kW", "W"):
        return False, 0  # "Unit II P (MW)" is no current
    return key in ("ignored", "ifd") or (key in _FLAGS and found.end() == len(found.string)), len(found[0])


def interpret(position: int, name: str) -> Column:
    if plain_name(name) in PLAIN:
        return Column(position, name, *PLAIN[plain_name(name)])
    text = words(name)
    for key, pattern in WHOLE.items():
        if found := re.fullmatch(f"(?:{pattern}){_UNIT}", text):
            return Column(position, name, key, _which(_UNITS, found["unit"]))
    matches = [(key, found) for key, pattern in _PATTERNS if (found := pattern.search(text)) and found[0]]
    if not matches:
        last = text.rpartition(" ")[2]
        return Column(position, name, "", _which(_UNITS, last) if last != text and name[-1] in ")]" else "")
    key, found = max(matches, key=_rank)
    groups = found.groupdict()
    unit = _which(_UNITS, groups.get("unit"))
    spans = [word.span() for word in re.finditer(r"[^\W_]+", _spaced(name))]
    first, last_word = text[: found.start()].count(" "), text[: found.end()].count(" ")
    pmu = _spaced(name)[: spans[first][0]] if first else _spaced(name)[spans[min(last_word, len(spans) - 1)][1] :]
    if not first:
        pmu, last_unit = split_unit(pmu)
        unit = unit or last_unit
    pmu = pmu.strip(" _-:./()[]")
    if key in _FLAGS:
        return Column(position, name, "flag", pmu=pmu, coding=key)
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
