"""What all the papers' methods share: plant files, design files, logs and the Python API."""

import json

import numpy as np
import pandas as pd
import pytest

from rotorwatch import InputError, design_plant, load_plant, load_plant_design, make_plant
from tests.support.recordings import ROOT

PAPERS = ROOT / "examples/papers"
EXAMPLE = (PAPERS / "thesis-example-6.toml").read_text()


@pytest.mark.parametrize("path", sorted(PAPERS.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_is_designed_rechecked_and_run_on_a_log(cli, tmp_path, path):
    design, log, out = tmp_path / "d.json", tmp_path / "log.csv", tmp_path / "out.csv"
    status, printed, _ = cli("design", path, "-o", design)
    assert status == 0 and "Figures:" in printed
    measurements, inputs = load_plant(path).sizes()
    names = [*(f"y{i + 1}" for i in range(measurements)), *(f"u{i + 1}" for i in range(inputs))]
    time = np.arange(60) / 20
    pd.DataFrame({"time": time} | dict.fromkeys(names, 0.1 * np.sin(time))).to_csv(log, index=False)
    assert cli("replay", design, log, "-o", out)[0] == 0
    last = pd.read_csv(out).iloc[-1]
    assert np.isfinite(last).all() and last.iloc[1:].any()

    document = json.loads(design.read_text())
    document["gain"] = (-3 * np.array(document["gain"]) + 1).tolist()
    design.write_text(json.dumps(document))
    with pytest.raises(InputError, match="certificate fails"):
        load_plant_design(design)


@pytest.mark.parametrize(
    ("old", "new", "status", "named"),
    [
        ("C = [[1, 0]]", "C = [[1, 0, 0]]", 2, "C has 3 columns"),
        ("[0.3, 0.1]]", "[0.3]]", 2, "rows of A"),
        ("M2 = [[0.5, 0.5]]", "M2 = [[0.5], [0.5]]", 2, "M2 has 2 rows"),
        ('"theorem6"', '"theorem7"', 2, "xu-van-dooren"),
        ('"sin"', '"__import__(1)"', 2, "is unknown; use"),
        ('["sin", 1]', '["sin", 3]', 2, "states 1 to 2"),
        ('"sin"', '"cos"', 2, "g(0) = 0"),
        ("g = [{", 'f = "x + 1"\ng = [{', 2, "f: "),
        ("lipschitz_g = 0.0423", "lipschitz_g = 0.001", 2, "slopes up to 0.01"),
        ("[[0.2, 0.2]", "[[0.9, 0.2]", 3, "ρ(A)"),
        ("mu = 0.5", "mu = 0.001", 3, "raise mu"),
    ],
)
def test_a_bad_plant_is_refused_by_name(cli, tmp_path, old, new, status, named):
    (tmp_path / "p.toml").write_text(EXAMPLE.replace(old, new))
    result, _, err = cli("design", tmp_path / "p.toml", "-o", tmp_path / "d.json")
    assert (result, named in err, "p.toml" in err) == (status, True, True)


def test_the_filter_follows_a_plant_given_by_callables_through_lost_samples(tmp_path):
    A, random = np.array([[0.3, 0.1], [0.1, 0.3]]), np.random.default_rng(0)
    keys = {"A": A, "C": np.eye(1, 2), "D": np.ones((2, 1)), "H": np.eye(2), "arrival_probability": 0.8}
    with pytest.raises(InputError, match="give lipschitz_f"):
        make_plant("theorem5", f=np.sin, **keys)
    design = design_plant(make_plant("theorem5", f=lambda x: 0.02 * np.sin(x), lipschitz_f=0.02, **keys))
    x = np.zeros((3000, 2))
    for k in range(len(x) - 1):
        x[k + 1] = A @ x[k] + 0.02 * np.sin(x[k]) + np.sin(k / 9)
    estimates = design.run(np.arange(len(x)), np.where(random.random(len(x)) < 0.8, x[:, 0], np.nan))
    assert np.std(x[:, 1] - estimates["x2"]) < 0.85 * np.std(x[:, 1])
    with pytest.raises(InputError, match="step changes after time 2"):
        design.run([0, 1, 2, 4, 5], np.zeros(5))
    with pytest.raises(InputError, match="callable"):
        design.save(tmp_path / "d.json")


def test_the_gateway_refuses_a_general_plant(cli, tmp_path):
    design_plant(load_plant(PAPERS / "thesis-example-5.toml")).save(tmp_path / "d.json")
    status, _, err = cli("run", tmp_path / "d.json", "--broker", "mqtt://127.0.0.1:1")
    assert status == 2 and "general plant" in err
