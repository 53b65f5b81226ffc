"""Files as each format version wrote them. They are never regenerated: a later release has to open them as they are."""

import re
import warnings

import pytest

import rotorwatch
from tests.support.recordings import ROOT
from tests.support.servers import wait_until

STORED = ROOT / "tests/data/format-1"
FORMAT_2 = ROOT / "tests/data/format-2"
NOTICE = "format 1.*leaves out.*run `rotorwatch design`"


def test_stored_designs_open_with_their_certificates():
    assert rotorwatch.load_design(STORED / "aligned.json").unit == rotorwatch.load_unit(STORED / "unit.toml")
    assert rotorwatch.load_design(STORED / "theorem6.json").figures["mu"] == pytest.approx(0.1266, abs=1e-4)
    assert rotorwatch.load_plant_design(STORED / "plant.json").figures["gamma"] == pytest.approx(0.4089, abs=1e-4)


def test_a_stored_recording_replays():
    with pytest.warns(UserWarning, match=NOTICE):
        estimates = rotorwatch.replay_log(STORED / "aligned.json", STORED / "recording")
    assert list(estimates.status) == ["measured"] * 19
    assert list(estimates.tm_pu) == pytest.approx([0.8] * 19, abs=0.01)


def test_a_stored_design_of_format_2_opens_and_replays():
    design = rotorwatch.load_design(FORMAT_2 / "aligned.json")
    assert design.unit.machine == rotorwatch.load_unit(FORMAT_2 / "unit.toml").machine
    assert design.schedule.shape == (2, 2, 6, 8, 2) and len(design.unit.region.cuts) == 3
    assert list(rotorwatch.replay_log(design, STORED / "recording").tm_pu) == pytest.approx([0.8] * 19, abs=0.01)


def test_a_design_of_format_1_is_saved_as_it_was(tmp_path):
    rotorwatch.save_design(rotorwatch.load_design(STORED / "aligned.json"), tmp_path / "d.json")
    assert '"format_version": 1' in (tmp_path / "d.json").read_text()
    assert rotorwatch.load_design(tmp_path / "d.json").schedule is None


@pytest.mark.parametrize("folder", [STORED, FORMAT_2], ids=lambda folder: folder.name)
def test_only_format_1_gets_a_notice_wherever_it_is_run(folder, cli, mosquitto, processes, tmp_path):
    path, site = folder / "aligned.json", tmp_path / "site.toml"
    site.write_text(f"[broker]\nurl = '{mosquitto.url}'\n[[unit]]\ndesign = '{path}'\n")
    said = {}
    for command in (("replay", path, STORED / "recording", "-o", tmp_path / "e.csv"), ("check", site, "--seconds", 0)):
        status, out, err = cli(*command)
        assert status == 0, err
        said[command[0]] = out + err
    service = processes.start("run", site)
    wait_until(lambda: "online at" in service.output())
    said["run"] = service.output()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rotorwatch.Estimator(rotorwatch.load_design(path))
    said["Estimator"] = " ".join(str(warning.message) for warning in caught)
    counts = {where: len(re.findall(NOTICE, text)) for where, text in said.items()}
    assert counts == dict.fromkeys(said, int(folder == STORED))


def test_theorem_6_designs_need_no_renewal():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert rotorwatch.Estimator(rotorwatch.load_design(STORED / "theorem6.json")).finish() == []


def test_every_public_name_resolves():
    assert all(callable(getattr(rotorwatch, name)) for name in rotorwatch.__all__)
