"""Other tools' ways of naming a column, as a table of respellings."""

import re

from rotorwatch.replay.readers.names import LONG_PARTS, Column, interpret, split_unit, words

_START, _END = r"(?<![^\W_])", r"(?![^\W_])"
_VENDOR = r"(?!VARS|AMPS)(?:[A-Z]{3}_?)?"
_NUMBERED = r"(?P<pmu>.*?) ?(?P<kind>Voltage|Current)(?P<terminal>\d+)"

# For each tool, pairs of a whole name and its usual spelling. They apply to a header in which the first is found.
# The groups `pmu` and `terminal` become the column's, and `label` is free text that may give the phase.
_LAYOUTS = {
    "openPDC and openHistorian": [
        (r"(?P<pmu>.+)-P(?P<part>[MA])(?P<terminal>\d+):(?P<label>\w*)(?P<kind>[VI])H?", "{kind} {part}"),
        (rf"(?P<pmu>.+?)(?:-DF:\w*|:{_VENDOR}DF)", "ROCOF"),
        (rf"(?P<pmu>.+?)(?:-FQ)?:{_VENDOR}F", "frequency"),
        (rf"(?P<pmu>.+?)(?:-SF)?:(?:{_VENDOR}S|FLAG)", "STAT"),
    ],
    "the same, with tags that number no phasor": [
        (rf"(?P<pmu>.+):{_VENDOR}(?P<kind>[VI])H", "{kind} angle"),
        (rf"(?P<pmu>.+):{_VENDOR}(?P<kind>[VI])", "{kind} magnitude"),
    ],
    "the same, with the phasor's label and base kV": [
        (r"(?P<pmu>.+-.+)_(?P<phasor>[VI][ABC012])(?:_\d+)?:(?P<part>MAG|ANG)", "{phasor} {part}"),
        (r"(?P<pmu>.+):FLAG", "STAT"),
    ],
    "PMU Connection Tester": [
        (rf"{_NUMBERED} Angle (?!(?:A|deg\w*|rad\w*)$)(?P<label>.+)", "{kind} angle"),
        (rf"{_NUMBERED} Magnitude (?P<label>.+)", "{kind} magnitude"),
        (r"(?P<pmu>.+) Status", "STAT"),
    ],
    "SEL": [
        (
            rf"(?P<pmu>.*?){_START}(?P<phasor>[VI][ABC012])(?P<terminal>[A-Z]?)PM(?P<part>[MARI]?){_END}(?P<rest>.*)",
            "{phasor} {part} {rest}",
        ),
    ],
    "micro-PMU": [
        (
            rf"(?!.*{_START}(?:[VUI]|volt[a-z]*|cur[a-z]*)[\W_]+L[123])"
            rf"(?P<pmu>.*?){_START}L(?P<phase>[123])[ _]?(?P<part>MAG|ANG)(?:NITUDE|LE)?",
            "V L{phase} {part}",
        ),
        (rf"(?P<pmu>.*?){_START}C(?P<phase>[123])[ _]?(?P<part>MAG|ANG)(?:NITUDE|LE)?", "I L{phase} {part}"),
    ],
    "a function of the phasor": [
        (
            rf"(?P<part>{LONG_PARTS}|phase) ?[(\[](?P<pmu>.+[\W_])?(?P<phasor>[VUI]\w?|voltage|current)[)\]]",
            "{phasor} {part}",
        ),
    ],
}
_RULES = [
    [(re.compile(name, re.IGNORECASE), usual, tool != "a function of the phasor") for name, usual in rules]
    for tool, rules in _LAYOUTS.items()
]
# The first that is found in free text gives the phase, or its group does.
_PHASES = [
    (r"\bpos(?:itive)?(?: ?seq|\b)|\bpsq", ""),
    (r"\b(?:neg(?:ative)?|zero)(?: ?seq|\b)|\b[nz]sq|\b[vi](?:0|n|bc|ca|0[a-z]?pm)\b", "other"),
    (r"\bvab\b", "AB"),
    (r"\bph(?:ase)? ?([abc])\b|\b([abc]) ?ph(?:ase)?\b|\b[vi]([abc123])(?:n|[a-z]?pm)?\b", ""),
    (r"\b([abc]) (?:voltage|current)\b|\b(?:voltage|current) ([abc])\b", ""),
]


def phase_in(text: str) -> str:
    if re.search(r"(?i)(?:^|\s)[-0] ?(?:[vi]$|voltage|current)", text):
        return "other"
    for pattern, phase in _PHASES:
        if found := re.search(pattern, words(text)):
            return phase or "".join(found.groups("")).upper()
    return ""


def _bare(name: str) -> str:
    """Without the point's number, which openHistorian puts before a tag."""
    return re.sub(r"^(?:\[\d+\] *|PPA:\d+ +)", "", name[:200])


def _stem(name: str) -> tuple[str, str]:
    """(name, unit). The brackets of "Re(V)" hold no unit."""
    return (name, "") if re.fullmatch(r"(?i)(?:re|im)\(v\)", name) else split_unit(_bare(name))


def _rules(names: list[str]) -> list[tuple[re.Pattern[str], str, bool]]:
    stems = [_stem(name)[0] for name in names]
    return [rule for rules in _RULES if any(map(rules[0][0].fullmatch, stems)) for rule in rules]


def is_a_vendors(names: list[str]) -> bool:
    return bool(_rules(names))


def read_names(names: list[str]) -> list[Column]:
    """A row of names, in any tool's spelling."""
    rules, columns = _rules(names), []
    for position, name in enumerate(names):
        stem, unit = _stem(name)
        for pattern, usual, is_a_tools in rules:
            if found := pattern.fullmatch(stem):
                groups = found.groupdict("")
                column = interpret(position, usual.format_map(groups))
                column = column._replace(
                    unit=unit or column.unit,
                    phase=column.phase or phase_in(groups.get("label", "")),
                    pmu=f"{groups['pmu']} {column.pmu}".strip(" _-:./"),
                    terminal=groups.get("terminal", ""),
                    usually_degrees=is_a_tools,
                )
                break
        else:
            column = interpret(position, _bare(name))
        columns.append(column._replace(name=name))
    return columns
