"""The options that say what a log does not."""

from contextlib import suppress
from typing import Annotated

import msgspec
import typer

from rotorwatch.devices.machines.log_mapping import LogMapping
from rotorwatch.errors import InputError
from rotorwatch.files import convert

Pmu = Annotated[str | None, typer.Option("--pmu", metavar="NAME", help="Which PMU, in a log that holds several.")]
LogSettings = Annotated[
    list[str] | None,
    typer.Option("--log", metavar="KEY=VALUE", help="Any key of a unit file's [log] table; may be repeated."),
]


def make_mapping(pmu: str | None, settings: list[str] | None) -> LogMapping:
    given: dict[str, object] = {}
    for setting in settings or ():
        key, equals, text = setting.partition("=")
        if not equals or (key := key.strip()) not in LogMapping.__struct_fields__:
            keys = ", ".join(LogMapping.__struct_fields__)
            raise InputError(f"--log is {setting!r:.60}; give KEY=VALUE, with one of the keys {keys}")
        given[key] = _value(key, text.strip())
    return convert(given | ({} if pmu is None else {"pmu": pmu}), LogMapping, "--log")


def _value(key: str, text: str) -> object:
    """The first reading that suits the key: a number or truth value, three phases, or the text itself."""
    readings: list[object] = [[int(p) if p.strip().isdecimal() else p.strip() for p in text.split(",")]]
    with suppress(msgspec.DecodeError, RecursionError, UnicodeError):
        readings.insert(0, msgspec.json.decode(text))
    for reading in readings:
        with suppress(msgspec.ValidationError):
            msgspec.convert({key: reading}, LogMapping)
            return reading
    return text
