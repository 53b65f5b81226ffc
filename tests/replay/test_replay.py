import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rotorwatch import Estimate, InputError
from rotorwatch.replay import log
from rotorwatch.replay.readers import csv_table
from rotorwatch.views.trace import Trace
from tests.conftest import KUNDUR, UNITS
from tests.support.recordings import read_frames, replay

LINES = (KUNDUR / "pmu.csv").read_text().splitlines()[:200]
TEXT = "\n".join(LINES) + "\n"


@pytest.fixture
def replayed(cli, design_file, tmp_path):
    def run(content, *options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        status, out, err = cli("replay", design_file("kundur-g3"), path, "-o", tmp_path / "out.csv", *options)
        return status, out + err, (tmp_path / "out.csv").read_text() if status == 0 else None

    return run


@pytest.mark.parametrize("wait", [0.1, 0])
def test_replay_writes_one_row_per_frame_and_scores_it(cli, design_file, tmp_path, wait):
    status, out, err = cli(
        *("replay", design_file("kundur-g3"), KUNDUR / "pmu-lossy.csv", "-o", tmp_path / "out.csv", "--wait", wait),
        *("--truth", KUNDUR / "truth.csv", "--plot", tmp_path / "plot.png"),
    )
    estimates, truth = pd.read_csv(tmp_path / "out.csv"), pd.read_csv(KUNDUR / "truth.csv")
    assert (status, err, tuple(estimates)) == (0, "", Estimate._fields)
    truth = truth[len(truth) - len(estimates) :].reset_index(drop=True)
    assert len(estimates) >= 1199 and np.abs(estimates.time - truth.time).max() < 1e-5
    error = ((estimates.delta_deg - truth.delta_deg + 180) % 360 - 180)[truth.time >= 1767225602]
    assert float(re.search(r"delta_deg ([\d.]+)", out)[1]) == pytest.approx(np.sqrt(np.mean(error**2)), rel=0.01)
    assert "955 accepted" in out
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_seed_fixes_the_link_and_delay_is_invisible(replayed):
    _, summary, lossy = replayed(TEXT, "--loss", 0.3, "--seed", 4)
    assert replayed(TEXT, "--loss", 0.3, "--delay", "0.01:0.1", "--seed", 4)[2] == lossy
    assert replayed(TEXT, "--loss", 0.3, "--seed", 5)[2] != lossy
    assert "199 packets" in summary and lossy.splitlines()[-1].startswith("1767225603.3,")


RESAVED = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16, tabs, CRLF": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "title and capitals": ("Centrale d'Évian\n\n" + TEXT.upper()).encode("cp1252"),
    "quotes and spaces": "\n".join(", ".join(f'"{cell}"' for cell in line.split(",")) for line in LINES),
    "a row of units": TEXT.replace("\n", "\n,,,,,Hz\n", 1),
    "empty rows": TEXT.replace("\n", "\n,,,,,\n\n"),
    "trailing separators": TEXT.replace("\n", ",\n"),
    "newest first": "\n".join([LINES[0], *LINES[:0:-1]]),
    "repeated rows": "\n".join(LINES + LINES[50:60]),
    "1970 and 2036": TEXT + "0,11,0,20000,0,60\n2100000000,11,0,20000,0,60\n",
    "cut off": TEXT + "17672",
}


@pytest.mark.parametrize("form", RESAVED)
def test_a_resaved_log_gives_the_same_estimates(replayed, form):
    assert replayed(RESAVED[form])[2] == replayed(TEXT)[2]


def test_a_spreadsheet_error_in_place_of_a_time_is_counted(replayed):
    assert "198 accepted, 1 invalid" in replayed(TEXT.replace(LINES[9].split(",")[0], "#VALUE!"))[1]


def test_blocks_and_the_sort_window_make_no_difference(design, monkeypatch):
    expected = replay(design, KUNDUR / "pmu-lossy.csv", wait=0)
    monkeypatch.setattr(csv_table, "BLOCK_CHARACTERS", 700)
    monkeypatch.setattr(log, "SORT_WINDOW", 30)
    assert repr(replay(design, KUNDUR / "pmu-lossy.csv", wait=0).tolist()) == repr(expected.tolist())


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (TEXT.replace("i_mag_a", "amps"), "i_mag_a"),
        (TEXT.replace("freq_hz", "i_mag_a"), "two columns"),
        (TEXT.replace(LINES[5].split(",")[1], "eleven"), "line 6: v_mag_kv is 'eleven'"),
        (TEXT.replace(".", ","), "semicolons"),
        (TEXT.replace(",", ";").replace(".", ",").replace("21279,94", "21.279"), "decimal mark"),
        (LINES[0], "no rows"),
        ("", "no column"),
        ("x" * (2 << 20), "longer than"),
    ],
    ids=range(8),
)
def test_a_bad_log_is_refused_and_the_old_output_is_kept(replayed, tmp_path, content, named):
    (tmp_path / "out.csv").write_text("old")
    status, message, _ = replayed(content)
    assert (status, named in message, "log.csv" in message) == (2, True, True)
    assert (tmp_path / "out.csv").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log.csv", "out.csv"]


@given(st.text('0123456789.,;e-"\n\r\t\0 nN', max_size=80) | st.text(max_size=40))
def test_any_text_is_read_or_refused(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "fuzz.csv"
    path.write_text("time,p_pu\n" + text, errors="ignore")
    try:
        assert read_frames(path).shape[1] == 9
    except InputError as error:
        assert "fuzz.csv" in str(error)


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda d: d.assign(v_mag_kv=d.v_mag_kv * 3**0.5), "√3 too high"),
        (lambda d: d.assign(v_mag_kv=d.v_mag_kv * 1000), "1000 times too high"),
        (lambda d: d.assign(i_mag_a=d.i_mag_a / 1000), "amperes"),
        (lambda d: d.assign(i_ang_deg=d.i_ang_deg + 180), "reverse_current = true"),
        (lambda d: d.assign(v_ang_deg=np.radians(d.v_ang_deg), i_ang_deg=np.radians(d.i_ang_deg)), "radians"),
        (lambda d: d.assign(freq_hz=d.freq_hz - 60), "deviation"),
        (lambda d: d[::2], "30 frames/s"),
        (lambda d: d.assign(time=d.index / 50), "50 frames/s"),
        (lambda d: d.assign(arrival=d.time + 0.3), "max_delay_s"),
    ],
)
def test_data_that_contradicts_the_unit_gets_a_warning(replayed, change, warning):
    _, message, _ = replayed(change(pd.read_csv(KUNDUR / "pmu.csv", nrows=200)).to_csv(index=False))
    assert re.search(f"warning: .*{warning}", message)


@pytest.mark.parametrize(
    "options",
    [("--loss", 1), ("--loss", "nan"), ("--delay", "0.1"), ("--delay", "2:1"), ("--wait", -1), ("--seed", -1)],
)
def test_a_bad_option_gets_one_line(replayed, options):
    status, message, _ = replayed(TEXT, *options)
    assert (status, message.count("\n"), options[0][2:] in message) == (2, 1, True)


def test_the_log_is_never_overwritten(replayed, tmp_path):
    assert replayed(TEXT, "-o", tmp_path / "log.csv")[0] == 2
    assert (tmp_path / "log.csv").read_text() == TEXT


def test_a_made_log_replays(cli, design_file, tmp_path):
    made, truth = tmp_path / "log.csv", tmp_path / "truth.csv"
    assert (
        cli("make-log", UNITS["thesis-generator"], "-o", made, "--truth", truth, "--ramp", "3:0.1", "--no-noise")[0]
        == 0
    )
    status, out, _ = cli("replay", design_file("thesis-generator"), made, "-o", tmp_path / "out.csv", "--truth", truth)
    assert status == 0 and float(re.search(r"delta_deg ([\d.e-]+)", out)[1]) < 0.05


def test_a_long_trace_stays_small_and_keeps_its_peaks():
    trace, values = Trace(("time", "value"), limit=1000), np.random.default_rng(0).standard_normal(100_003)
    for part in np.array_split(np.column_stack([np.arange(len(values)), values]), 37):
        trace.extend(part)
    time, kept = trace.columns().values()
    assert len(kept) < 1300 and (np.diff(time) > 0).all()
    assert (kept.min(), kept.max(), time[-1]) == (values.min(), values.max(), len(values) - 1)
