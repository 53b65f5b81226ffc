"""Files as each format version wrote them. They are never regenerated: a later release has to open them as they are."""

import pytest

import rotorwatch
from tests.support.recordings import ROOT

STORED = ROOT / "tests/data/format-1"


def test_stored_designs_open_with_their_certificates():
    assert rotorwatch.load_design(STORED / "aligned.json").unit == rotorwatch.load_unit(STORED / "unit.toml")
    assert rotorwatch.load_design(STORED / "theorem6.json").figures["mu"] == pytest.approx(0.1266, abs=1e-4)
    assert rotorwatch.load_plant_design(STORED / "plant.json").figures["gamma"] == pytest.approx(0.4089, abs=1e-4)


def test_a_stored_recording_replays():
    estimates = rotorwatch.replay_log(STORED / "aligned.json", STORED / "recording")
    assert list(estimates.status) == ["measured"] * 19
    assert list(estimates.tm_pu) == pytest.approx([0.8] * 19, abs=0.01)


def test_every_public_name_resolves():
    assert all(callable(getattr(rotorwatch, name)) for name in rotorwatch.__all__)
