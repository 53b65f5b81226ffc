"""What only long logs meet: the parser of short decimals, and sorting across blocks."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rotorwatch import InputError
from rotorwatch.devices.frames import TIME, V_MAG, frame_table
from rotorwatch.replay import log as log_module
from rotorwatch.replay.log import Log, Packets, in_arrival_order
from rotorwatch.replay.log_statistics import LogStatistics
from rotorwatch.replay.readers import csv_table
from rotorwatch.replay.readers.plain_numbers import parse_plain
from tests.conftest import KUNDUR
from tests.replay.test_logs import UNIT, read

DECIMAL = st.from_regex(r"-?[0-9]{1,7}(\.[0-9]{0,8})?", fullmatch=True)


@given(st.lists(st.tuples(DECIMAL, DECIMAL), min_size=1), st.sampled_from([",.", ";,", "\t.", " ."]))
def test_short_decimals_are_read_as_python_reads_them(rows, marks):
    separator, mark = marks
    text = "".join(separator.join([a, "Süd", b]).replace(".", mark) + "\n" for a, b in rows)
    found = parse_plain(text.encode(), 3, [2, 0], separator, mark)
    assert np.column_stack([found[0], found[2]]).tobytes() == np.array([list(map(float, r)) for r in rows]).tobytes()


@pytest.mark.parametrize("number", ["1767225600.016667", "9007199254.740992", "0.00000000000000001", "-0.0"])
def test_the_longest_decimals_are_exact(number):
    assert parse_plain(f"{number}\n".encode(), 1, [0], ",", ".")[0].tobytes() == np.float64(number).tobytes()


@pytest.mark.parametrize(
    "line",
    [
        *(f"x,{cell}\n" for cell in ("", "-", ".", "1e3", "nan", "1.2.3", "1 ", "--1", "1-", "1,5", "1\r")),
        "x,9007199254.740993\n",  # its digits are not a float
        f"x,{2**64 + 1}\n",
        '"x,1\ny",2\n',
        "x\n",
        "\n",
        "x,1",
    ],
)
def test_any_other_line_is_left_to_the_general_reader(line):
    assert parse_plain(b"x,1.5\n" + line.encode(), 2, [1], ",", ".") is None


def test_a_log_reads_alike_in_full_blocks_and_a_bad_line_keeps_its_number(tmp_path, monkeypatch):
    table = pd.read_csv(KUNDUR / "pmu.csv", dtype=str)
    table.loc[200, "freq_hz"] = ""
    table.to_csv(tmp_path / "log.csv", index=False)
    whole, _ = read(tmp_path / "log.csv")
    monkeypatch.setattr(csv_table, "BLOCK_CHARACTERS", 700)
    assert read(tmp_path / "log.csv")[0].tobytes() == whole.tobytes()
    table.loc[500, "v_mag_kv"] = "1.2.3"
    table.to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(InputError, match="line 502"):
        read(tmp_path / "log.csv")


@given(st.lists(st.sampled_from([0, 0, 0, 0, 0, 1, 5]), max_size=80), st.lists(st.integers(0, 80), max_size=20))
def test_rows_out_of_place_by_less_than_the_window_are_sorted_however_the_log_is_cut(delays, cuts):
    index = np.arange(len(delays), dtype=float)
    frames = frame_table(time=index + delays, v_mag_kv=index)
    chunks = [Packets(part, np.full(len(part), np.nan)) for part in np.split(frames, sorted(cuts))]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(log_module, "SORT_WINDOW", 6)
        order = [row for packets in in_arrival_order(chunks) for row in packets.frames[:, V_MAG]]
    assert order == np.argsort(frames[:, TIME], kind="stable").tolist()


def test_rate_and_gaps_of_a_log_that_is_just_longer_than_the_window(tmp_path, monkeypatch):
    monkeypatch.setattr(log_module, "SORT_WINDOW", 300)
    pd.read_csv(KUNDUR / "pmu.csv", nrows=324).drop(range(1, 24, 2)).to_csv(tmp_path / "log.csv", index=False)
    statistics = LogStatistics(Log(tmp_path / "log.csv", UNIT))
    assert (statistics.rate, statistics.gaps) == (UNIT.pmu.rate, 12)
