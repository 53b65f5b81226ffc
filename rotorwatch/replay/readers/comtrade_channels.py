"""What a COMTRADE record's channels measure, from their names, phase fields and units."""

import re
from collections import defaultdict, deque

from rotorwatch.replay.readers.columns import with_phases, with_unit_names
from rotorwatch.replay.readers.comtrade_settings import Channel
from rotorwatch.replay.readers.names import LONG_PARTS, WHOLE, Column, interpret, unit_of, words
from rotorwatch.replay.readers.vendor_names import read_names

_KINDS = {"V": "v", "kV": "v", "A": "i", "kA": "i"}
_PARTS = {"m": "mag", "a": "ang", "r": "real", "i": "imag"}
_PHASES = {"a": "A", "b": "B", "c": "C", "ab": "AB"} | dict.fromkeys(("-", "2", "0", "z", "n", "bc", "ca"), "other")
_SPELT = {"mag": "magnitude", "ang": "angle"}


def _unit(channel: Channel) -> str:
    return unit_of(re.sub(r"(?i)rms", "", channel.unit))


def _code(channel: Channel) -> tuple[str, str]:
    """(phase, part). The schema for phasors puts both in the phase field: Pm is the positive sequence's magnitude."""
    field = channel.phase.lower()
    if field != "a" and (coded := re.fullmatch(r"([abcpnz012+-]?)([mari])", field)):
        return _PHASES.get(coded[1], ""), _PARTS[coded[2]]
    return _PHASES.get(field, ""), ""


def _is_angle(channel: Channel) -> bool:
    return _unit(channel) in ("deg", "rad") or _code(channel)[1] == "ang"


def _respelt(column: Column, channel: Channel) -> Column:
    """With a name that tells it from the other channels of its phasor."""
    kind, _, part = column.quantity.partition("_")
    phase = column.phase if column.phase in ("A", "B", "C") else ""
    name = " ".join(filter(None, (column.pmu, kind.upper(), phase, _SPELT.get(part, part))))
    return column._replace(name=f"{name} ({channel.unit})" if channel.unit else name)


def _alone(channel: Channel, named: Column) -> Column:
    """The fields overrule the name, except that some writers put P on every phase."""
    unit, (phase, part) = _unit(channel), _code(channel)
    if named.quantity in WHOLE or (re.match(r"(?i)u\d", channel.name) and not channel.name.startswith(named.pmu)):
        named = Column(named.position, named.name)  # the record has its own clock, and "U1:STATOR" is no voltage
    if channel.phase.lower() == "f" and named.quantity != "frequency":
        named = Column(named.position, named.name, "frequency", pmu=channel.name)
    kind = _KINDS.get(unit) or (named.quantity[0] if named.is_phasor else "")
    if not kind or (named.quantity and not named.is_phasor and not part):
        return named._replace(unit=unit)
    if named.quantity[:2] == f"{kind}_":
        column = named._replace(unit=unit, phase=phase or named.phase)
    else:
        column = Column(named.position, named.name, f"{kind}_mag", unit, phase, channel.name)
    if part or _is_angle(channel):
        column = column._replace(quantity=f"{kind}_{part or 'ang'}")
    return column if column.quantity == named.quantity and not (part or phase) else _respelt(column, channel)


def _identity(channel: Channel) -> tuple[str, str, str]:
    """What a magnitude and its angle have in common."""
    name = re.sub(rf" (?:phase angle|{LONG_PARTS}|phi|phase|pm|pa)$", "", words(channel.name))
    return name, _code(channel)[0], channel.circuit


def _paired(channels: list[Channel], columns: list[Column]) -> dict[int, int]:
    """For each angle, its magnitude: the next of the same name, or for an angle that says nothing the one before it."""
    waiting, pairs = defaultdict[tuple[str, str, str], deque[int]](deque), {}
    for i, column in enumerate(columns):
        if column.quantity.endswith("_mag"):
            waiting[_identity(channels[i])].append(i)
    angles = [i for i, channel in enumerate(channels) if _is_angle(channel)]
    for i in angles:
        if same := waiting[_identity(channels[i])]:
            pairs[i] = same.popleft()
    unpaired = {i for same in waiting.values() for i in same}
    for i in set(angles) - pairs.keys():
        # Where angles stand together, the record is sorted by quantity and neighbours are not of one phasor.
        if i - 1 in unpaired and not any(map(_is_angle, channels[i + 1 : i + 2])):
            before, own = columns[i - 1], columns[i]
            agrees = (own.quantity[:2], own.pmu) == (before.quantity[:2], before.pmu) and own.phase in (
                "",
                before.phase,
            )
            if agrees or not own.is_phasor:
                pairs[i] = i - 1
    return pairs


def analog_columns(channels: list[Channel]) -> list[Column]:
    """Their positions start at 1, after the time."""
    names = [f"{channel.name} ({channel.unit})" if channel.unit else channel.name for channel in channels]
    columns = list(map(_alone, channels, with_unit_names(read_names(names))))
    for angle, magnitude in _paired(channels, columns).items():
        mate = columns[magnitude]
        column = mate._replace(quantity=mate.quantity[:2] + "ang", unit=_unit(channels[angle]), name=names[angle])
        columns[angle] = column if mate.name == names[magnitude] else _respelt(column, channels[angle])
    # The circuit may be all that tells two units apart.
    circuits = [channel.circuit if re.search(r"[^\W\d]", channel.circuit) else "" for channel in channels]
    if len(set(circuits) - {""}) > 1:
        columns = [column._replace(pmu=column.pmu or each) for column, each in zip(columns, circuits, strict=True)]
    return with_phases([column._replace(position=i) for i, column in enumerate(columns, 1)])


def flag_column(position: int, channel: Channel) -> Column | None:
    """For a digital channel that is a bit of STAT or of the time quality, or the like."""
    column = interpret(position, channel.name)
    if column.coding in ("", "STAT", "word") or not words(channel.name).startswith(words(column.pmu)):
        return None
    return column if column.pmu or column.coding.startswith("TQ") else column._replace(pmu=channel.circuit)


def takes_ratio(channel: Channel, column: Column) -> bool:
    """Writers copy a transformer's ratio to the angle and the frequency too."""
    if _is_angle(channel) or column.unit in ("Hz", "pu") or column.quantity in ("frequency", "v_ang", "i_ang"):
        return False
    return bool(channel.unit or column.is_phasor)
