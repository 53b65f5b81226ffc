import json
import subprocess
import sys

import cvxpy
import numpy as np
import pytest
from msgspec.structs import replace

from rotorwatch import InputError, SolverError, design_filter, load_design, load_unit
from rotorwatch.devices.machines.region import LANDMARKS
from rotorwatch.devices.machines.unit import Link
from tests.conftest import KUNDUR, UNITS
from tests.support.kernel_errors import at_rest, frame_of
from tests.support.recordings import replay


def test_auto_says_why_it_passes_over_theorem_6(cli, tmp_path):
    status, out, err = cli("design", UNITS["slow-link"], "-o", tmp_path / "d.json", "--details")
    assert status == 0
    assert err.count("spectral radius") == 1 and len(err.splitlines()) == 1
    assert all(heading in out for heading in ("Guaranteed:", "Region:", "Link:", "Not guaranteed:"))
    assert load_design(tmp_path / "d.json").method == "aligned"


@pytest.mark.parametrize(
    ("name", "old", "new", "method", "reason"),
    [
        ("kundur-g1", "", "", "theorem6", "ρ(A) below 0.7071"),
        ("kundur-g1", "probability = 0.8", "probability = 0.02", "auto", "raise link.arrival_probability"),
        ("kundur-g1", "[link]", "[region]\neq2 = [-1, 1.2]\ned2 = [-1, 1]\n[link]", "auto", "shrink [region]"),
        ("thesis-generator", "rate = 10", "rate = 60", "auto", "frame rate"),
        ("thesis-generator", "mu = 0.3", "mu = 0.01", "theorem6", "raise design.mu"),
        ("thesis-generator", "", "", "aligned", "phasors"),
    ],
)
def test_no_design_exits_3_and_says_what_to_relax(cli, tmp_path, name, old, new, method, reason):
    (tmp_path / "u.toml").write_text(UNITS[name].read_text().replace(old, new))
    status, _, err = cli("design", tmp_path / "u.toml", "-o", tmp_path / "d.json", "--method", method)
    assert (status, err.splitlines()[-1].startswith("no design exists"), reason in err) == (3, True, True)
    assert not (tmp_path / "d.json").exists()


def test_a_perfect_link_gets_a_design(designs):
    unit = designs("slow-link").unit
    assert design_filter(replace(unit, link=Link(arrival_probability=1))).unit.link.arrival_probability == 1


@pytest.mark.slow
def test_design_names_the_loads_that_a_slow_link_makes_it_leave_out(cli, tmp_path):
    (tmp_path / "u.toml").write_text(UNITS["kundur-g3"].read_text().replace("rate = 60", "rate = 10"))
    status, out, _ = cli("design", tmp_path / "u.toml", "-o", tmp_path / "d.json", "--details")
    design, named = load_design(tmp_path / "d.json"), " ".join(out.split()).partition("Not certified:")[2]
    left_out = []
    for name, power in LANDMARKS.items():
        frames = [frame_of(design.unit, number, 0.5, *at_rest(design.unit, power)) for number in range(5)]
        left_out += [] if replay(design, np.array(frames))["in_region"].all() else [name]
    assert status == 0 and 0 < len(left_out) < len(LANDMARKS)
    assert [name for name in LANDMARKS if f"{name} (" in named] == left_out


def test_a_solver_that_panics_is_not_a_missing_design(monkeypatch):
    class Panic(BaseException):
        pass

    def panic(*_, **__):
        raise Panic

    monkeypatch.setattr(cvxpy.Problem, "solve", panic)
    with pytest.raises(SolverError, match=r"clarabel.*Panic.*scs.*may still exist"):
        design_filter(load_unit(UNITS["kundur-g1"]))


def test_ecos_is_refused_with_the_reason(cli, tmp_path):
    status, _, err = cli("design", UNITS["kundur-g1"], "-o", tmp_path / "d.json", "--solver", "ecos")
    assert status == 2 and "semidefinite" in err


def scaled(*keys, by):
    def edit(document):
        for key in keys[:-1]:
            document = document[key]
        document[keys[-1]] = (np.array(document[keys[-1]]) * by).tolist()

    return edit


@pytest.mark.parametrize("name", ["kundur-g3", "thesis-generator"])
@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (scaled("gain", by=3), "certificate fails"),
        (scaled("gain", by=1e200), "certificate fails"),
        (scaled("figures", "mu", by=0.9), "certificate fails"),
        (scaled("figures", "mu", by=-1), "certificate fails"),
        (scaled("unit", "machine", "H", by=0.3), "certificate fails"),
        (scaled("unit", "link", "max_delay_s", by=0.5), "edited"),
        (lambda document: document["gain"].pop(), "do not fit"),
        (lambda document: document["gain"][0].append(1), "malformed"),
        (lambda document: document["certificate"].popitem(), "do not fit"),
        (lambda document: document.pop("certificate"), "certificate"),
        (lambda document: document.update(format_version=99), "upgrade"),
    ],
)
def test_an_edited_design_is_refused(design_file, tmp_path, name, edit, reason):
    document = json.loads(design_file(name).read_text())
    edit(document)
    (tmp_path / "d.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=reason):
        load_design(tmp_path / "d.json")


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (scaled("schedule", 1, 0, 2, by=3), "correction inequality"),
        (scaled("schedule", 0, 1, -1, by=-1), "correction inequality"),
        (scaled("unit", "link", "arrival_probability", by=0.5), "link's inequality"),
        (lambda document: document["unit"]["region"].pop("cuts"), "certificate fails"),
        (lambda document: document["schedule"].pop(), "do not fit"),
        (lambda document: document["schedule"][0][0].pop(), "malformed"),
        (lambda document: document.pop("schedule"), "do not fit"),
    ],
)
def test_an_edited_schedule_or_claim_is_refused(design_file, tmp_path, edit, reason):
    test_an_edited_design_is_refused(design_file, tmp_path, "kundur-g3", edit, reason)


@pytest.mark.parametrize("text", ["", "[]", "{", '{"a":' * 100_000, " " * (5 << 20)], ids=len)
def test_something_else_is_not_a_design(tmp_path, text):
    (tmp_path / "d.json").write_text(text)
    with pytest.raises(InputError, match=r"d\.json"):
        load_design(tmp_path / "d.json")


def test_a_design_may_be_reformatted_and_renamed(design_file, design, tmp_path):
    text = json.dumps(json.loads(design_file("kundur-g3").read_text()), sort_keys=True)
    (tmp_path / "d.json").write_text(text.replace("kundur-g3", "twin").replace(": 900.0,", ": 900,"), encoding="utf-16")
    assert np.array_equal(load_design(tmp_path / "d.json").gain, design.gain)


def test_a_gateway_loads_no_heavy_library(design_file):
    script = (
        "import sys, rotorwatch, rotorwatch.cli.main, rotorwatch.runtime.service.supervisor\n"
        "rotorwatch.Estimator(rotorwatch.load_design(sys.argv[1]))\n"
        "print([name for name in ('cvxpy', 'pandas', 'matplotlib', 'pyarrow', 'amqtt') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script, design_file(KUNDUR.name)], text=True) == "[]\n"
