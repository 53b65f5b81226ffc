import cmath
import math
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rotorwatch import Frame
from rotorwatch.rig.faults import Burst, Faults, FaultyLink, Outage

RATE, COUNT = 60, 20_000
chances, seconds = st.floats(0, 1), st.floats(0, 0.5)
any_faults = st.builds(
    Faults,
    seed=st.integers(0, 2**32),
    loss=chances,
    burst=st.none() | st.builds(Burst, enter=chances, leave=st.floats(0.01, 1), loss=chances),
    outages=st.tuples(st.builds(Outage, at_s=seconds, duration_s=seconds)),
    delay_s=seconds,
    jitter_s=seconds,
    reorder=chances,
    duplicate=chances,
)


def carry(faults, count=COUNT, poll=True, start=0.0, **options):
    """Arrival times, the packets' numbers, and the counts."""
    link, arrived = FaultyLink(faults, **options), []
    for number in range(count):
        link.send(number, start + number / RATE)
        arrived += link.arrived(start + number / RATE) if poll else []
    times, numbers = np.array(arrived + link.arrived(math.inf)).reshape(-1, 2).T
    return times, numbers, link.counts


@given(any_faults)
def test_every_packet_is_accounted_for_and_keeps_to_its_delays(faults):
    times, numbers, counts = carry(faults, 80)
    lost = sum(count for name, count in counts.items() if name.startswith("lost"))
    assert 80 + counts["duplicated"] == len(numbers) + lost
    assert (counts["sent"], counts["delivered"]) == (80, len(numbers))
    delays = times - numbers / RATE - faults.delay_s
    assert np.all((delays > -1e-9) & (delays < faults.jitter_s + faults.reorder_s + 1e-9))
    assert np.all(np.diff(times) >= 0)
    assert np.array_equal(carry(faults, 80, poll=False)[:2], (times, numbers))


def test_loss_is_independent_and_follows_only_the_seed():
    kept = np.isin(np.arange(COUNT), numbers := carry(Faults(loss=0.2))[1])
    assert kept.mean() == pytest.approx(0.8, abs=0.01)
    assert abs(np.corrcoef(kept[1:], kept[:-1])[0, 1]) < 0.025
    assert set(carry(Faults(loss=0.2, jitter_s=0.1, duplicate=0.3))[1]) == set(numbers)
    assert set(carry(Faults(loss=0.2, seed=1))[1]) != set(numbers)


def test_bursts_have_the_share_and_length_of_their_chain():
    kept = np.isin(np.arange(COUNT), carry(Faults(burst=Burst(enter=0.05, leave=0.25)))[1])
    assert 1 - kept.mean() == pytest.approx(0.05 / 0.3, abs=0.02)
    assert np.mean([len(list(run)) for good, run in groupby(kept) if not good]) == pytest.approx(4, rel=0.1)
    counts = carry(Faults(loss=0.1, burst=Burst(enter=0.2, leave=0.2, loss=0.6)))[2]
    assert (counts["lost"] / COUNT, counts["lost_in_bursts"] / COUNT) == pytest.approx((0.05, 0.3), abs=0.015)


def test_jitter_is_uniform_above_the_delay():
    times, numbers, _ = carry(Faults(delay_s=0.02, jitter_s=0.08))
    assert np.quantile(times - numbers / RATE, [0, 0.25, 0.5, 1]) == pytest.approx([0.02, 0.04, 0.06, 0.1], abs=1e-3)


def test_reordering_and_duplicates_come_at_their_rates():
    numbers = carry(Faults(reorder=0.1))[1]
    assert np.mean(numbers < np.maximum.accumulate(numbers)) == pytest.approx(0.1, abs=0.01)
    assert len(carry(Faults(duplicate=0.1))[1]) / COUNT == pytest.approx(1.1, abs=0.01)


def test_an_outage_counts_from_the_first_packet():
    numbers = carry(Faults(outages=(Outage(at_s=0.1, duration_s=0.2),)), 60, start=12345.6)[1]
    assert sorted(set(range(60)) - set(numbers)) == list(range(6, 18))


def test_the_queue_is_bounded():
    _, numbers, counts = carry(Faults(delay_s=60), 100, capacity=10)
    assert (len(numbers), counts["lost_to_a_full_queue"]) == (10, 90)


@given(st.floats(-0.1, 0.1), st.floats(-1000, 1000), st.floats(0, 100))
def test_a_wrong_clock_describes_the_same_waveform(offset, drift, time):
    def wave(frame, angle):
        return cmath.rect(1, math.tau * 50 * frame.time + math.radians(angle))

    frame = Frame(time, 1, 30, 1, -170, 50)
    seen = Faults(clock_offset_s=offset, clock_drift_ppm=drift).restamped(frame, time, 50)
    assert seen.time == pytest.approx(time + offset + drift * 1e-6 * time)
    assert seen.freq_hz * (1 + drift * 1e-6) == pytest.approx(50)
    assert wave(seen, seen.v_ang_deg) == pytest.approx(wave(frame, 30))
    assert wave(seen, seen.i_ang_deg) == pytest.approx(wave(frame, -170))


def test_the_stamps_alone_can_be_wrong():
    frame = Frame(1, 1, 30, 1, -170, 50, 0, 0, 0)
    assert Faults(clock_offset_s=0.125, clock_turns_angles=False).restamped(frame, 1, 50) == frame._replace(time=1.125)
