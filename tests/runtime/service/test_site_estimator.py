"""The service's logic, on a clock that the tests turn."""

import resource

import numpy as np
import pytest

from rotorwatch import InputError
from rotorwatch.devices.frames import I_ANG, I_MAG, TIME, V_ANG, V_MAG
from rotorwatch.devices.link import LossyLink
from rotorwatch.devices.wire.json_packets import encode_frame
from rotorwatch.files import safe_file_name
from rotorwatch.replay.log import Log
from rotorwatch.replay.playback import Playback
from rotorwatch.runtime.service import recorder
from rotorwatch.runtime.service.site import Site
from rotorwatch.runtime.service.site_estimator import MAX_PAYLOADS_PER_S, SiteEstimator
from rotorwatch.runtime.service.site_file import ServiceSettings


def serve(design, frames, link, offset=0.0, **settings):
    """Gives (estimates, the health of each second)."""
    estimator, rows, healths = SiteEstimator(Site.of_designs([design], ServiceSettings(**settings))), [], []
    frames, arrival = link.carry(frames, frames[0, TIME] + np.arange(len(frames)) / 60 + offset)
    estimator.start_recording(review := arrival.min())
    for k in np.argsort(arrival):
        if estimator.wall_clock:
            rows.append(estimator.engine.advance(arrival[k] - 1e-4))
        rows.append(estimator.receive(0, encode_frame(frames[k].tolist()), float(arrival[k])))
        if arrival[k] > review + 1:
            review += 1
            healths.append(estimator.review(0))
    return np.concatenate([*rows, estimator.finish(float(arrival.max()) + 3)]), healths


def test_a_link_at_its_design_limit_raises_no_warning(design, frames):
    for seed in range(5):
        _, healths = serve(design, frames, LossyLink(0.2, (0.01, 0.1), seed))
        assert [health.warnings for health in healths if health.warnings] == []
    last = healths[-1]
    assert last.condition == "tracking"
    assert (last.arrival_probability, last.delay_s) == (pytest.approx(0.8, abs=0.05), pytest.approx(0.1, abs=0.005))


@pytest.mark.parametrize(
    ("link", "offset", "code", "words"),
    [
        (LossyLink(0.4), 0, "link", "needs 80%"),
        (LossyLink(0, (0, 0.12)), 0, "delay", "max_delay_s"),
        (LossyLink(), 37, "clock", "37.000 s behind"),
        (LossyLink(), -3600, "clock", "3600.000 s ahead"),
    ],
)
def test_a_link_outside_the_certificate_gets_one_standing_warning(design, frames, link, offset, code, words):
    _, healths = serve(design, frames, link, offset)
    assert all(health.warnings.keys() - {"bursts"} == {code} for health in healths[3:])
    assert words in healths[-1].warnings[code]


def test_loss_in_long_runs_gets_a_warning_though_its_share_is_small(design, frames):
    link = LossyLink()
    link.carry = lambda frames, sent: tuple(part[np.arange(len(part)) % 40 < 35] for part in (frames, sent))
    assert list(serve(design, frames, link)[1][-1].warnings) == ["bursts"]


@pytest.mark.parametrize(
    ("columns", "factor", "shift", "codes"),
    [
        ([V_MAG, I_MAG], 0, 0, {"standstill"}),
        ([I_MAG], 0, 0, {"off_line", "region"}),
        ([I_MAG], 2.5, 0, {"region"}),
        ([V_MAG], np.nan, 0, {"rejecting"}),
        ([V_ANG, I_ANG], 1, 90, {"restart"}),
    ],
)
def test_the_state_of_the_machine_shows_in_its_health(design, frames, columns, factor, shift, codes):
    frames[600:, columns] = frames[600:, columns] * factor + shift
    _, healths = serve(design, frames, LossyLink())
    assert not healths[8].warnings and codes <= healths[14].warnings.keys()


def test_data_that_contradicts_the_unit_file_shows_in_its_health(design, frames):
    frames[:, V_MAG] *= 3**0.5
    assert "√3 too high" in serve(design, frames, LossyLink())[1][-1].warnings["data"]


def test_a_flood_is_counted_without_being_decoded(design):
    estimator = SiteEstimator(Site.of_designs([design], ServiceSettings()))
    for _ in range(MAX_PAYLOADS_PER_S + 7):
        estimator.receive(0, b"?", 100.5)
    assert estimator.review(0).packets["flood"] == 7


def replay_recording(design, folder):
    log = Log(folder, None)
    return np.concatenate(list(Playback(design, log, recording=log.recording)))


@pytest.mark.parametrize("clock", ["wall", "stream"])
@pytest.mark.parametrize("wait", [None, 0])
def test_a_recording_replays_to_the_very_estimates(design, frames, tmp_path, monkeypatch, clock, wait):
    monkeypatch.setattr(recorder, "FILE_BYTES", 20_000)
    frames[100, TIME], frames[200, TIME], frames[300, V_MAG], frames[400:550, TIME] = 0, 2.1e9, np.nan, 5
    rows, _ = serve(design, frames, LossyLink(0.2, (0, 0.15)), clock=clock, wait=wait, record=str(tmp_path))
    assert len(list(tmp_path.glob("*/kundur-g3/*.csv"))) > 3
    assert repr(replay_recording(design, tmp_path).tolist()) == repr(rows.tolist())


def test_a_recording_with_a_file_missing_is_refused(design, frames, tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "FILE_BYTES", 20_000)
    serve(design, frames, LossyLink(), record=str(tmp_path))
    next(tmp_path.glob("*/*/000002.csv")).unlink()
    with pytest.raises(InputError, match="missing"):
        replay_recording(design, tmp_path)


def test_a_limit_on_the_recording_drops_its_oldest_files(design, frames, tmp_path):
    serve(design, frames, LossyLink(), record=str(tmp_path), record_limit_mb=0.03)
    assert sum(file.stat().st_size for file in tmp_path.glob("*/*/*.csv")) < 0.031 * 2**20
    assert np.isfinite(replay_recording(design, tmp_path)["delta_deg"]).sum() > 200


def test_a_full_disk_stops_the_recording_and_not_the_estimates(design, frames, tmp_path):
    expected, limits = serve(design, frames, LossyLink())[0], resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, limits[1]))
    try:
        rows, healths = serve(design, frames, LossyLink(), record=str(tmp_path))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert repr(rows.tolist()) == repr(expected.tolist())
    assert "recording has stopped" in healths[-1].warnings["recording"]
    kept = replay_recording(design, tmp_path)
    assert len(kept) > 200 and repr(kept.tolist()) == repr(rows[: len(kept)].tolist())


@pytest.mark.parametrize("name", ["..", "../x", "a/b", "C:\\x", "é" * 100])
def test_a_units_name_stays_one_file_name(name, tmp_path):
    (tmp_path / safe_file_name(name)).mkdir()
    assert [path.name for path in tmp_path.iterdir()] == [safe_file_name(name)] != [safe_file_name(name[:-1] + "y")]
