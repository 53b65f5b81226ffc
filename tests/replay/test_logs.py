"""Exports of one known log, which must give its frames back or a message."""

import gzip
import time

import msgspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest

from rotorwatch import InputError, load_unit
from rotorwatch.cli.inspect import inspect
from rotorwatch.cli.log_options import make_mapping
from rotorwatch.devices.machines.log_mapping import LogMapping
from rotorwatch.replay import log as log_module
from rotorwatch.replay.log import Log, in_arrival_order
from rotorwatch.replay.playback import Playback
from rotorwatch.replay.readers import csv_table
from tests.conftest import KUNDUR, UNITS, needs_field_data
from tests.support.recordings import FIELD, ROOT, read_frames

UNIT = load_unit(UNITS["kundur-g3"])
PLAIN = pd.read_csv(KUNDUR / "pmu.csv", nrows=150)
T, VM, VA, IM, IA, F = (PLAIN[name] for name in PLAIN)
STAMPS = pd.to_datetime((T * 1e6).round().astype("int64"), unit="us")
V, CURRENT = VM * np.exp(1j * np.radians(VA)), IM * np.exp(1j * np.radians(IA))
S = (3 * V * np.conj(CURRENT) / 1e3).to_numpy()
PHASORS = {
    "Voltage Magnitude (kV)": VM,
    "Voltage Angle (°)": VA,
    "Current Magnitude (A)": IM,
    "Current Angle [deg]": IA,
}


def read(path, *settings, unit=UNIT):
    log = Log(path, unit, make_mapping(None, list(settings)))
    return np.concatenate([packets.frames for packets in in_arrival_order(log)]), log


def assert_known(frames):
    assert np.abs(frames[:, 0] - T).max() < 2e-6
    for column, phasor in ((1, V), (3, CURRENT)):
        assert np.allclose(frames[:, column] * np.exp(1j * np.radians(frames[:, column + 1])), phasor, rtol=1e-6)


def csv(columns, **options):
    return pd.DataFrame(columns).to_csv(index=False, **options)


def dated(form, stamps=STAMPS):
    return csv({"Timestamp": stamps.dt.strftime(form)} | PHASORS)


def phases(order="ABC"):
    return {
        f"{kind}{phase} {part}": values
        for kind, size, angle, unit in (("V", VM, VA, "kV"), ("I", IM, IA, "A"))
        for n, phase in enumerate(order)
        for part, values in ((f"mag ({unit})", size), ("angle (deg)", angle - 120 * n))
    }


BODY = csv({"t": T, "a": VM / 2, "b": VA, "c": IM, "d": IA} | PHASORS, header=False)
WIDE = "t" + ",G1" * 4 + ",G2" * 4 + "\nT" + ",VM,VA,IM,IA" * 2 + "\ns" + ",kV,deg,A,deg" * 2 + "\n" + BODY
LONG = pd.concat([PLAIN.assign(pmu="G1", v_mag_kv=1), PLAIN.assign(pmu="G10")]).sort_values("time").to_csv(index=False)
FEBRUARY = STAMPS + pd.Timedelta(days=1)
STATED = {"VM": VM, "VA": VA, "IM": IM, "IA": IA}
POWERS = {"t": T, "vr": V.to_numpy().real / 20 * 3**0.5, "vim": V.to_numpy().imag / 20 * 3**0.5}
POWERS |= {"Pout": S.real / 100, "Qout": S.imag / 100}
BETWEEN_LINES = csv({"Time": T} | PHASORS | {"Voltage Magnitude (kV)": VM * 3**0.5})
EXPORTS = {
    "ISO": (dated("%Y-%m-%dT%H:%M:%S.%fZ"),),
    "offset": (dated("%Y/%m/%d %H:%M:%S.%f -05:00", STAMPS - pd.Timedelta(hours=5)),),
    "zone": (dated("%d.%m.%Y %H:%M:%S,%f", STAMPS + pd.Timedelta(hours=1)), "time_zone=Europe/Oslo"),
    "twelve hours": (dated("%m/%d/%Y %I:%M:%S.%f %p", STAMPS - pd.Timedelta(hours=5)), "time_zone=-05:00"),
    "month's name": (dated("%d-%b-%y %H:%M:%S.%f"),),
    "date and time": (csv({"Date": STAMPS.dt.date, "Time": STAMPS.dt.strftime("%H:%M:%S.%f")} | PHASORS),),
    "SOC": (csv({"SOC": T // 1, "FRACSEC": (T % 1 * 2**24).round()} | PHASORS),),
    "milliseconds": (csv({"timestamp": T * 1e3} | PHASORS),),
    "spreadsheet days": (csv({"Time": T / 86400 + 25569} | PHASORS),),
    "titles, semicolons": ("Export;2026\nRate;60\n\n" + csv({"Time": T} | PHASORS, sep=";", decimal=",") + "End\n",),
    "quoted decimal commas": (csv({"Time": T} | PHASORS, decimal=","),),
    "volts, no units": (csv({"TIME": T} | STATED | {"VM": VM * 1e3}),),
    "radians": (csv({"t": T} | STATED | {"VA": np.radians(VA), "IA": np.radians(IA)}), "angle_unit=rad"),
    "P and Q": (csv({"t": T, "U (kV)": VM, "U (deg)": VA, "P (MW)": S.real, "Q (Mvar)": S.imag}),),
    "per unit": (csv(POWERS), "power_unit=pu", "base_mva=100"),
    "three phases": (csv({"Time": T} | phases()),),
    "line to line": (BETWEEN_LINES, "line_to_line=magnitude"),
    "header rows": (WIDE, "pmu=g2"),
    "merged cells": (WIDE.replace(",G1" * 4 + ",G2" * 4, ",G1,,,,G2,,,"), "pmu=G2"),
    "prefixes": ("Time," + ",".join(f"Gen {g}:{name}" for g in "AB" for name in PHASORS) + "\n" + BODY, "pmu=Gen B"),
    "a row for each PMU": (LONG, "pmu=G10"),
    "no header": (BODY, "time=0", "v_mag=5", "v_ang=6", "i_mag=7", "i_ang=8", "angle_unit=deg"),
}


@pytest.mark.parametrize("form", EXPORTS)
def test_an_export_gives_the_known_frames(tmp_path, form):
    text, *settings = EXPORTS[form]
    (tmp_path / "log.csv").write_text(text, encoding="utf-8")
    frames, log = read(tmp_path / "log.csv", *settings)
    assert_known(frames)
    assert log.notes


AUTUMN = pd.Series(pd.Timestamp("2025-10-26 02:59:59") + (STAMPS - STAMPS[0]))
AUTUMN = dated("%Y-%m-%d %H:%M:%S.%f", AUTUMN.where(AUTUMN.dt.hour < 3, AUTUMN - pd.Timedelta(hours=1)))
QUESTIONS = [
    ("date_order=dmy or --log date_order=mdy", dated("%d/%m/%Y %H:%M:%S.%f", FEBRUARY)),
    ("--pmu NAME.*'G1', 'G2'", WIDE),
    ("--pmu NAME.*'G1', 'G10'", LONG),
    ("0 PMUs match", LONG, "pmu=G"),
    ("power_unit", csv(POWERS)),
    ("base_mva", csv(POWERS), "power_unit=pu"),
    ("current_unit", csv({"t": T} | STATED | {"IM": IM / 1e3})),
    ("angle_unit", csv({"t": T} | STATED | {"VA": VA / 10, "IA": IA / 10})),
    ("line_to_line", BETWEEN_LINES),
    ("turn backwards", csv({"Time": T} | phases("ACB"))),
    ("share a time", dated("%Y-%m-%d %H:%M:%S")),
    ("no date and time", dated("2026-02-30 %H:%M:%S.%f")),
    ("daylight saving", AUTUMN),
    ("daylight saving", AUTUMN, "time_zone=Europe/Oslo"),
    ("unknown", AUTUMN, "time_zone=Nowhere"),
    ("ignore_status", csv({"Time": T, "Status": 192} | PHASORS)),
    ("encoding", WIDE, "encoding=rot13"),
    ("over 10000 columns", "a," * 20_000),
]


@pytest.mark.parametrize("case", QUESTIONS, ids=range(len(QUESTIONS)))
def test_what_is_ambiguous_is_asked_for(tmp_path, case):
    message, text, *settings = case
    (tmp_path / "log.csv").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        read(tmp_path / "log.csv", *settings)


@pytest.mark.parametrize("form", ["gzip", "parquet", "xlsx"])
def test_containers_are_told_by_content(tmp_path, form):
    path, table = tmp_path / "log", pd.DataFrame({"Time": STAMPS if form == "parquet" else T} | PHASORS)
    if form == "gzip":
        table.to_csv(path, index=False, compression="gzip")
    else:
        table.to_parquet(path) if form == "parquet" else table.to_excel(path, index=False, engine="openpyxl")
    assert_known(read(path)[0])


def test_a_plain_log_is_read_exactly_and_without_remark(tmp_path):
    PLAIN.assign(v_mag_kv=VM * 1e3, Voltage=1, status=7).to_csv(tmp_path / "log.csv", index=False)
    frames, log = read(tmp_path / "log.csv")
    assert (frames[:, :6] == PLAIN.assign(v_mag_kv=VM * 1e3).to_numpy()).all() and log.notes == []


def test_stat_rejects_rows_and_field_voltage_is_scaled(tmp_path):
    stat = np.where(PLAIN.index == 7, "0x2000", "0x0000")
    (tmp_path / "log.csv").write_text(csv({"t": T, "STAT": stat, "Field volts": 500} | PHASORS), encoding="utf-8")
    frames, _ = read(tmp_path / "log.csv", "efd=Field volts", "efd_base=250")
    assert np.flatnonzero(np.isnan(frames[:, 1])).tolist() == [7] and frames[0, 8] == 2


def test_a_long_log_that_is_newest_first_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_table, "BLOCK_CHARACTERS", 700)
    monkeypatch.setattr(log_module, "SORT_WINDOW", 30)
    pd.read_csv(KUNDUR / "pmu.csv")[::-1].to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(InputError, match="oldest first"):
        read(tmp_path / "log.csv")


def test_arrows_threads_get_only_arrows_memory(monkeypatch):
    """Freeing Python's on one of them aborts the process, if Python is exiting."""
    inputs, read_csv = [], pyarrow.csv.read_csv
    monkeypatch.setattr(pyarrow.csv, "read_csv", lambda text, *rest: inputs.append(text) or read_csv(text, *rest))
    read(KUNDUR / "pmu.csv")
    size, allocated = sum(map(len, inputs)), pa.total_allocated_bytes()
    inputs.clear()
    deadline = time.monotonic() + 10
    while allocated - pa.total_allocated_bytes() < size and time.monotonic() < deadline:
        time.sleep(0.01)
    assert allocated - pa.total_allocated_bytes() >= size > 50_000


def test_a_gzip_bomb_is_refused(tmp_path):
    (tmp_path / "log.gz").write_bytes(gzip.compress(b"time,p_pu\n" + (b"0,1." + b"0" * 2000 + b"\n") * 40_000))
    with pytest.raises(InputError, match="times its size"):
        read(tmp_path / "log.gz", unit=None)


def test_options_become_a_mapping_that_survives_json():
    mapping = make_mapping("7", ["v_mag=1,2,VC", "decimal=,", "sheet=2024", "ignore_status=true", "time=0"])
    assert mapping == LogMapping(pmu="7", v_mag=(1, 2, "VC"), decimal=",", sheet="2024", ignore_status=True, time=0)
    assert msgspec.json.decode(msgspec.json.encode(mapping), type=LogMapping) == mapping
    with pytest.raises(InputError, match="date_order"):
        make_mapping(None, ["date_order=first"])


def test_inspect_gives_the_link_to_design_for(capsys):
    inspect(KUNDUR / "pmu-lossy.csv")
    out = capsys.readouterr().out
    assert all(part in out for part in ("Rate: 60 ", "of 245 frames", "probability = 0.78", "max_delay_s = 0.099"))


@needs_field_data
@pytest.mark.parametrize(("name", "pmu"), [("isone-gen-a", "Sub:8:Gen:Gen1"), ("isone-gen-b", "Sub:6")])
def test_four_header_rows_give_the_plain_copies(name, pmu):
    frames, _ = read(FIELD / "exports/isone-four-header-rows.csv", f"pmu={pmu}", unit=load_unit(UNITS[name]))
    assert np.array_equal(frames, read_frames(FIELD / name / "pmu.csv"), equal_nan=True)


@needs_field_data
@pytest.mark.parametrize(
    ("name", "export", "first"),
    [("itaipu", "itaipu-event", (10.247, 20296)), ("sample-format-a", "sample-format-a", (200.27, 217.67))],
)
def test_the_field_exports_are_read_with_their_examples(name, export, first):
    frames, _ = read(FIELD / f"exports/{export}.csv", unit=load_unit(ROOT / f"examples/{name}.toml"))
    assert frames[0, [1, 3]] == pytest.approx(first, rel=1e-3)


def test_an_export_gives_the_plain_logs_estimates(design, tmp_path):
    (tmp_path / "a.csv").write_text(csv(PLAIN.drop(columns="freq_hz")))
    (tmp_path / "b.csv").write_text(dated("%d %B %Y %H:%M:%S.%f"), encoding="cp1252")
    a, b = (np.concatenate(list(Playback(design, Log(tmp_path / name, design.unit)))) for name in ("a.csv", "b.csv"))
    assert len(a) == 150 and repr(a.tolist()) == repr(b.tolist())
