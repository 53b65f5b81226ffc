"""A COMTRADE record of phasors, as a table."""

import re
from datetime import UTC
from pathlib import Path
from typing import Any

import comtrade
import numpy as np
import pyarrow as pa

from rotorwatch.files import open_input, read_text
from rotorwatch.replay.readers.arrow_table import ArrowTable
from rotorwatch.replay.readers.names import interpret, words
from rotorwatch.replay.readers.source import MAX_COLUMNS, Source

MAX_BYTES = 128 << 20
MAX_VALUES = 20_000_000
MAX_RATE = 300

_KINDS = {"v": "V", "kv": "V", "a": "I", "ka": "I"}
_PARTS = {"m": "magnitude", "a": "angle", "r": "real", "i": "imag"}
_PHASES = {"p": "", "+": "", "1": "", "-": "neg", "2": "neg", "z": "0"}
_STAT_BITS = {"dtvld": 0x8000, "pmuerr": 0x4000, "pmusync": 0x2000, "sort": 0x1000}


def partner(path: Path, suffix: str) -> Path | None:
    return next((file for s in (suffix, suffix.upper()) if (file := path.with_suffix(s)).is_file()), None)


def _parts(source: Source) -> tuple[str, bytes]:
    single = source.path.suffix.lower() == ".cff"
    settings, data = (source.path,) * 2 if single else (partner(source.path, s) for s in (".cfg", ".dat"))
    if not (settings and data):
        raise source.error("a COMTRADE record needs its .cfg and .dat files side by side")
    with open_input(data) as file:
        if len(content := file.read(MAX_BYTES + 1)) > MAX_BYTES:
            raise source.error(f"the record is over {MAX_BYTES >> 20} MB; export a shorter one, or CSV")
    if not single:
        return read_text(settings), content
    sections = re.split(rb"(?i)--- *file type: *[^\r\n]*--- *\r?\n", content, maxsplit=4)
    return sections[1].decode(errors="replace"), sections[-1]


def _names(channels: list[Any]) -> list[str]:
    """The phasor schema puts the part in the phase field, and an angle after its magnitude."""
    names, stem = [], ""
    for channel in channels:
        unit, field = channel.uu.strip(), channel.ph.strip().lower()
        own = interpret(0, name := f"{channel.name} ({unit})" if unit else channel.name)
        coded = re.fullmatch(r"([abcpnz012+-]?)([mari])", field) if field != "a" else None
        is_angle = words(unit)[:3] in ("deg", "rad")
        if (coded and unit.lower() in _KINDS) or (not own.quantity and unit.lower() in _KINDS):
            phase = coded[1] if coded else field
            label = own.pmu if own.quantity else channel.name.rpartition(":")[0]
            stem = f"{label} {_KINDS[unit.lower()]} {_PHASES.get(phase, phase)}".strip()
            name = f"{stem} {_PARTS[coded[2]] if coded else 'magnitude'} ({unit})"
        elif is_angle and stem:
            name, stem = f"{stem} angle ({unit})", ""
        else:
            stem = ""
            if field in ("a", "b", "c") and own.quantity[:2] in ("v_", "i_") and not own.phase:
                name = f"{own.pmu} {own.quantity[0].upper()} phase {field} {own.quantity[2:]} ({unit})".strip()
        names.append(name if name not in names else f"{name} #{channel.n}")
    return names


def comtrade_table(source: Source) -> ArrowTable:
    with source.damage("COMTRADE"):
        text, data = _parts(source)
        # The library sets memory aside for whatever counts the file claims.
        if max(map(int, re.findall(r"\d+", text.split("\n")[1]))) > MAX_COLUMNS:
            raise source.error(f"has over {MAX_COLUMNS} channels; export fewer")
        settings = comtrade.Cfg(ignore_warnings=True)
        settings.read(text)
        count = settings.sample_rates[-1][1]
        if count * (1 + settings.analog_count + settings.status_count) > MAX_VALUES:
            raise source.error(f"has over {MAX_VALUES} values; export a shorter record, or CSV")
        record = comtrade.Comtrade(ignore_warnings=True, use_double_precision=True, use_numpy_arrays=True)
        record.read(text, data.decode(errors="replace") if settings.ft.upper() == "ASCII" else data)
        seconds = np.array(record.time)
        if count < 2 or not seconds[-1] > seconds[0]:
            raise source.error(f"holds fewer than the {count} samples that it states; copy it again")
        if np.median(np.diff(seconds)) < 1 / MAX_RATE:
            raise source.error("holds waveforms, not phasors; export the PMU's phasor record")
        start = round(record.start_timestamp.replace(tzinfo=UTC).timestamp() * 1e6)
        code = re.fullmatch(r"([-+]?)(\d+)(?:h(\d\d))?", str(getattr(settings, "_time_code", "")).strip())
        zoned = code and settings.rev_year == "2013"
        if code and zoned:
            start -= int(code[1] + "1") * (int(code[2]) * 60 + int(code[3] or 0)) * 60 * 10**6
        micro = start + np.round(seconds * 1e6).astype(np.int64)
        columns = {"Timestamp": pa.array(micro, pa.timestamp("us", "UTC" if zoned else None))}
        channels = settings.analog_channels
        for name, channel, values in zip(_names(channels), channels, record.analog, strict=True):
            ratio = 1.0
            if channel.pors.strip().upper() == "S" and channel.uu.strip().lower() in _KINDS:
                ratio = channel.primary / channel.secondary
                source.note("secondary values are turned into primary ones by the record's ratios")
            columns[name] = np.array(values) * ratio
        for channel, bits in zip(settings.status_channels, record.status, strict=True):
            label, _, flag = channel.name.replace("_", ":").rpartition(":")
            if bit := _STAT_BITS.get(flag.lower()):
                name = f"{label} STAT".strip()
                columns[name] = columns.get(name, 0) | np.array(bits, np.int64) * bit
        table = pa.table(columns)
    return ArrowTable(source, table.schema, lambda names: table.select(names).to_batches())
