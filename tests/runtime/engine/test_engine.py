import importlib
import math
import subprocess
import sys
from collections import Counter
from pathlib import Path

import grimp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rotorwatch import Estimator, Frame
from rotorwatch.devices.frames import TIME, V_MAG
from rotorwatch.devices.machines.models import ED1, EQ1, Genrou
from rotorwatch.runtime.engine import jit
from rotorwatch.runtime.engine.core import Engine
from rotorwatch.runtime.engine.kernels import buffer
from tests.conftest import KUNDUR
from tests.support.recordings import read_frames

FAULT = read_frames(KUNDUR / "pmu.csv")[40:130]
START = FAULT[0, TIME]


def run(design, frames, arrival=None, wait=None):
    estimator, estimates = Estimator(design, wait), []
    for i, frame in enumerate(frames):
        estimates += estimator.push(Frame(*frame), None if arrival is None else arrival[i])
    estimates += estimator.finish()
    assert sum(estimator.counts.values()) == len(frames)
    return estimates, {fate: count for fate, count in estimator.counts.items() if count}


# For each frame, the delays of its copies: none if it is lost, several if it is duplicated.
deliveries = st.lists(st.lists(st.floats(0, 0.1), max_size=3), min_size=2, max_size=len(FAULT)).filter(any)


def shuffled(copies):
    packets = sorted((FAULT[k, TIME] + delay, k) for k, delays in enumerate(copies) for delay in delays)
    return FAULT[[k for _, k in packets]], np.array([time for time, _ in packets])


@given(copies=deliveries, stream_clock=st.booleans())
def test_any_delivery_within_the_bound_gives_exactly_the_in_order_result(design, copies, stream_clock):
    frames, arrival = shuffled(copies)
    arrived = FAULT[[k for k, delays in enumerate(copies) if delays]]
    expected, _ = run(design, arrived, arrived[:, TIME])
    estimates, counts = run(design, frames, None if stream_clock else arrival)
    assert repr(estimates[: len(expected)]) == repr(expected)
    assert {estimate.status for estimate in estimates[len(expected) :]} <= {"predicted"}
    assert Counter(counts) == Counter(accepted=len(arrived), duplicate=len(frames) - len(arrived))


@given(copies=deliveries, wait=st.sampled_from([0, 0.03]), data=st.data())
def test_with_a_short_wait_each_estimate_is_the_in_order_result_of_what_had_arrived(design, copies, wait, data):
    frames, arrival = shuffled(copies)
    estimator, published = Estimator(design, wait), []
    for i, frame in enumerate(frames):
        published += [(i, estimate) for estimate in estimator.advance(arrival[i])]
        published += [(i + 1, estimate) for estimate in estimator.push(Frame(*frame), arrival[i])]
    published += [(len(frames), estimate) for estimate in estimator.finish()]
    known, estimate = data.draw(st.sampled_from(published))
    patient, in_order = Estimator(design), []
    for frame in frames[:known][np.argsort(frames[:known, TIME])]:
        in_order += patient.push(Frame(*frame), frame[TIME])
    assert repr(estimate) in map(repr, in_order + patient.advance(START + 5))


@given(copies=deliveries, wait=st.sampled_from([None, 0]))
def test_a_table_gives_the_same_as_single_frames_with_ticks_between(design, copies, wait):
    frames, arrival = shuffled(copies)
    whole, single, rows = Engine([design], wait), Engine([design], wait), []
    for i in range(len(frames)):
        rows += [single.advance(arrival[i] - 0.004), single.feed(frames[i : i + 1], arrival[i : i + 1], trusted=True)]
    expected = np.concatenate([whole.feed(frames, arrival), whole.finish()])
    assert repr(np.concatenate([*rows, single.finish()]).tolist()) == repr(expected.tolist())


@given(junk=st.lists(st.tuples(st.floats() | st.floats(START - 2, START + 4), *[st.floats()] * 8), max_size=12))
def test_no_frames_can_poison_the_state_or_go_uncounted(design, junk):
    clean = read_frames(KUNDUR / "pmu.csv")[400:800]
    estimates, _ = run(design, [*FAULT[:10], *junk, *clean])
    assert estimates[-1][1:8] == pytest.approx(run(design, clean)[0][-1][1:8], abs=1e-6)


def test_a_frame_is_published_as_soon_as_those_before_it_are_settled(design):
    estimator = Estimator(design)
    for frame in FAULT[:20]:
        last = estimator.push(Frame(*frame), frame[TIME] + 0.02)
    assert [estimate.time for estimate in last] == pytest.approx([FAULT[19, TIME]], abs=1e-5, rel=0)
    assert estimator.push(Frame(*FAULT[21]), FAULT[21, TIME]) == []
    assert estimator.advance(FAULT[20, TIME] + 0.099) == []
    assert [estimate.status for estimate in estimator.advance(FAULT[20, TIME] + 0.102)] == ["predicted", "measured"]
    assert estimator.push(Frame(*FAULT[20]), FAULT[20, TIME] + 0.103) == []
    assert estimator.counts["late"] == 1


def test_with_no_wait_every_frame_is_answered_at_once(design):
    estimator = Estimator(design, wait=0)
    assert [[estimate.status for estimate in estimator.push(Frame(*frame))] for frame in FAULT] == [["measured"]] * 90


@pytest.mark.parametrize("origin", [0, -50, 0.0071, 1.8e9, 1.8e9 + 0.0084])
@pytest.mark.parametrize("wait", [None, 0])
def test_stamps_rounded_to_milliseconds_from_any_origin_leave_no_gaps(design, frames, origin, wait):
    expected, _ = run(design, frames)
    exact = origin + np.arange(len(frames)) / 60
    frames[:, TIME] = np.round(exact, 3)
    estimates, _ = run(design, frames, wait=wait)
    assert [estimate[1:] for estimate in estimates] == [estimate[1:] for estimate in expected]
    assert [estimate.time for estimate in estimates] == pytest.approx(exact, abs=1e-3, rel=0)


@pytest.mark.parametrize("stamp", [0, 2.1e9, START + 5, START - 3000, math.nan, math.inf, 1e300])
@pytest.mark.parametrize("position", [0, 1, 30, len(FAULT)])
def test_one_frame_with_a_wild_stamp_changes_nothing(design, stamp, position):
    estimates, _ = run(design, np.insert(FAULT, position, [stamp, *FAULT[0, 1:]], axis=0))
    assert estimates == run(design, FAULT)[0]


def test_stamps_off_the_callers_clock_are_dropped_by_reason(design):
    frames = np.array(
        [*FAULT[:30], [0, *FAULT[0, 1:]], [2.1e9, *FAULT[0, 1:]], [FAULT[29, TIME] + 0.008, *FAULT[0, 1:]]]
    )
    _, counts = run(design, frames, FAULT[[*range(30), 29, 29, 29], TIME])
    assert counts == {"accepted": 30, "late": 1, "early": 1, "off_grid": 1}


@pytest.mark.parametrize("value", [math.nan, math.inf, -1.0, 1e9])
def test_a_bad_value_is_rejected_and_otherwise_like_a_lost_frame(design, value):
    frames = FAULT.copy()
    frames[30, V_MAG] = value
    (estimates, counts), (expected, _) = run(design, frames), run(design, np.delete(FAULT, 30, axis=0))
    expected[30] = expected[30]._replace(status="rejected")
    assert (estimates, counts["invalid"]) == (expected, 1)


def test_after_a_long_gap_rows_are_stale_and_empty_and_the_filter_starts_afresh(design, frames):
    estimates, _ = run(design, np.delete(frames, slice(300, 600), axis=0))
    assert [estimate.status for estimate in estimates[299:601]] == [
        "measured", *["predicted"] * 60, *["stale"] * 240, "measured",
    ]  # fmt: skip
    assert math.isnan(estimates[400].delta_deg) and not estimates[400].in_region
    # It knows that it comes out of an outage, so its first gains are those of a recovery.
    afresh = run(design, frames[600:])[0]
    assert estimates[600][:8] == afresh[0][:8] and estimates[-1][:8] == pytest.approx(afresh[-1][:8], abs=1e-3)


@pytest.mark.parametrize("jump", [86400 * 365, -500])
def test_a_new_time_base_starts_a_new_run_with_bounded_work(design, frames, jump):
    frames[600:, TIME] += jump
    estimates, counts = run(design, frames)
    assert counts == {"accepted": 1200}
    assert len(estimates) < 1300 and estimates[-601].status == "stale"
    assert estimates[-600:] == run(design, frames[600:])[0]


def test_silence_ends_after_ten_minutes_of_stale_rows(design):
    estimator = Estimator(design)
    estimator.push(Frame(*FAULT[0]), START)
    assert len(estimator.advance(START + 1e8)) == 1 + 600 * 60
    assert estimator.advance(START + 2e8) == []


def test_units_in_one_engine_do_not_touch_each_other(designs, frames):
    thesis = np.array([Frame(k / 10, p_pu=1 + 0.01 * (-1) ** k) for k in range(len(frames))])
    pair = [designs("kundur-g3"), designs("thesis-generator")]
    rows = Engine(pair).feed(np.stack([frames, thesis], 1).reshape(-1, 9), owners=np.tile([0, 1], len(frames)))
    for index, table in enumerate((frames, thesis)):
        assert np.array_equal(rows[rows["unit"] == index]["delta_deg"], Engine([pair[index]]).feed(table)["delta_deg"])


@pytest.mark.slow
def test_the_kernels_compile_with_no_cache_folder_and_before_the_first_frame(design_file):
    script = (
        "import sys, numba.core.caching, rotorwatch\n"
        "numba.core.caching._CacheLocator.ensure_cache_path = lambda self: open('/nonexistent/x', 'w')\n"
        "from rotorwatch.runtime.engine.kernels import buffer\n"
        "estimator = rotorwatch.Estimator(rotorwatch.load_design(sys.argv[1]), wait=0)\n"
        "buffer.feed.disable_compile()\n"
        "print(buffer.feed.stats.cache_path, estimator.push(rotorwatch.Frame(0, 11, 0, 20000, 0))[0].status, "
        "len(estimator.advance(1)))"
    )
    command = [sys.executable, "-c", script, design_file("kundur-g3")]
    done = subprocess.run(command, text=True, capture_output=True, check=True)
    assert done.stdout.split() == ["None", "measured", "59"]
    assert done.stderr.count("Compiling") == 1


def test_a_model_that_couples_what_the_kernel_keeps_apart_is_refused(design, monkeypatch):
    plain = Genrou.state_space

    def coupled(machine):
        A, B, C = plain(machine)
        A[EQ1, ED1] = 0.01
        return A, B, C

    monkeypatch.setattr(Genrou, "state_space", coupled)
    with pytest.raises(NotImplementedError, match="couples"):
        Engine([design])


def test_the_compile_cache_follows_every_file_that_the_kernels_import():
    used = grimp.build_graph("rotorwatch", cache_dir=None).find_upstream_modules(buffer.__name__)
    used -= {"rotorwatch.errors", "rotorwatch.files"}  # they hold no numbers
    assert {Path(importlib.import_module(name).__file__) for name in used} <= set(jit._SOURCES)
