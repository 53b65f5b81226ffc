"""The nonlinear H∞ FIR filter of Ryu, Son and Kwon."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize

from rotorwatch import InputError, design_plant, load_plant, load_plant_design, make_plant
from rotorwatch.errors import NoDesignError
from rotorwatch.files import read_toml
from tests.support.papers.ryu import NOMINAL, ROBUST, simulate

LINEAR = {
    "A": np.array([[0.6, 0.3], [-0.2, 0.5]]),
    "B": np.array([[1, 0.0], [0.5, 0]]),
    "C": np.array([[1, 0.5]]),
    "D": np.array([[0.1, 0.4]]),
    "L": np.array([[0, 1.0]]),
    "horizon": 12,
}
WEIGHT = {"R": np.diag([2, 5.0])}
UNCERTAINTY = {"H1": np.array([[0.1], [0.2]]), "H2": np.array([[0.3]]), "E": np.array([[0.5, 0.5]])}


def example(path, **changes):
    return design_plant(make_plant(**read_toml(path) | changes))


@pytest.fixture(scope="module", params=[NOMINAL, ROBUST], ids=["nominal", "robust"])
def design(request):
    return design_plant(load_plant(request.param))


def test_the_certificate_survives_a_file_and_fails_when_spoilt(design, tmp_path):
    design.save(tmp_path / "d.json")
    assert load_plant_design(tmp_path / "d.json").figures == design.figures
    one_step = design.gain.copy()
    one_step[40:42] += 0.5
    spoilt = [{"gain": one_step}, {"gain": design.gain[2:]}, {"gain": design.gain * np.nan}]
    spoilt += [{"figures": design.figures | {name: 0.9 * value}} for name, value in design.figures.items()]
    spoilt += [{"certificate": design.certificate | {name: 2 * X}} for name, X in design.certificate.items()]
    for change in spoilt:
        with pytest.raises(InputError, match="certificate fails"):
            replace(design, **change)


def test_the_stationary_weight_solves_the_riccati_equation():
    design = design_plant(make_plant("ryu-son-kwon", **LINEAR))
    (A, B, C, D, L, _), S = LINEAR.values(), np.linalg.inv(design.certificate["R"])
    C1 = np.vstack([C, L / design.figures["gamma"]])
    cross = A @ S @ C1.T + np.hstack([B @ D.T, [[0], [0]]])
    after = A @ S @ A.T - cross @ np.linalg.solve(C1 @ S @ C1.T + block_diag(D @ D.T, -1), cross.T) + B @ B.T
    np.testing.assert_allclose(after, S, atol=1e-8)
    assert (design.gain.reshape(12, 2) == design.gain[:2, 0]).all()


@pytest.mark.parametrize(
    ("changes", "tightness"),
    [(WEIGHT, 0.99), ({}, 0.99), (WEIGHT | {"A": 1.8 * LINEAR["A"]}, 0.99), (WEIGHT | UNCERTAINTY, 0.9)],
    ids=["theorem 2", "theorem 3", "unstable", "theorem 4"],
)
def test_the_worst_case_of_a_linear_plant_is_just_below_gamma(changes, tightness):
    keys = LINEAR | changes
    design, (A, B, C, D, L) = design_plant(make_plant("ryu-son-kwon", **keys)), (keys[name] for name in "ABCDL")
    root = np.linalg.inv(np.linalg.cholesky(keys.get("R", design.certificate.get("R")))).T
    H1, H2, E = (keys.get(name, 0 * X) for name, X in UNCERTAINTY.items())

    def error(unit, F):
        x, z, y = root @ unit[:2], [], []
        for w, f in zip(unit[2:].reshape(13, 2), F, strict=True):
            z.append(L[0] @ x)
            y.append((C + f * H2 @ E) @ x + D @ w)
            x = (A + f * H1 @ E) @ x + B @ w
        return z - design.run(np.arange(13), y)["z1"]

    histories = [np.ones(13), -np.ones(13), *np.random.default_rng(0).choice([-1, 1], (2, 13))]
    worst = max(np.linalg.norm([error(unit, F) for unit in np.eye(28)], 2) for F in histories)
    assert tightness < worst / design.figures["gamma"] < 1


@pytest.mark.parametrize(("path", "F"), [(NOMINAL, 0), (ROBUST, 1), (ROBUST, -1)])
def test_a_search_for_the_worst_disturbance_beats_only_a_spoilt_filter(path, F):
    design = example(path, horizon=6)

    def worst():
        def loss(v):
            x, y = simulate(v[:2], v[2:], np.full(7, F))
            return -np.linalg.norm(x[:, 0] - design.run(np.arange(7), y)["z1"]) / np.linalg.norm(v)

        return -minimize(loss, np.random.default_rng(1).standard_normal(9), options={"maxiter": 6}).fun

    assert 0.2 < worst() / design.figures["gamma"] < 1
    design.gain[:] *= -6
    assert worst() > design.figures["gamma"]


def test_every_estimate_of_a_long_log_keeps_its_bound(design):
    random, N = np.random.default_rng(2), design.plant.horizon
    w = random.standard_normal(600) * (np.arange(600) % 200 < 20)
    x, y = simulate(np.array([3.0, -2]), w, random.uniform(-1, 1, 600) * bool(design.plant.E))
    error = x[:, 0] - design.run(np.arange(600), y)["z1"]
    for k in range(600):
        first = max(0, k - N)
        assert error[k] ** 2 <= design.figures["gamma"] ** 2 * (w[first:k] @ w[first:k] + x[first] @ x[first])


def test_everything_older_than_the_horizon_is_forgotten_exactly(design):
    y, N = np.random.default_rng(3).standard_normal(200), design.plant.horizon
    other = y.copy()
    other[:70] = 1e6
    clean, spoilt = (design.run(np.arange(200), log)["z1"] for log in (y, other))
    assert np.array_equal(clean[70 + N :], spoilt[70 + N :]) and clean[69 + N] != spoilt[69 + N]
    for count in (1, 2, N, N + 1):
        np.testing.assert_allclose(design.run(np.arange(count), y[:count])["z1"], clean[:count], atol=1e-12)


def test_callables_give_the_same_filter_as_named_terms():
    y, named = np.random.default_rng(4).standard_normal(30), example(ROBUST, horizon=8)
    called = example(ROBUST, horizon=8, g=lambda v: 10 * np.arctan(v), lipschitz_g=10, h=np.cos, lipschitz_h=1)
    np.testing.assert_allclose(called.run(np.arange(30), y)["z1"], named.run(np.arange(30), y)["z1"], atol=1e-12)


def test_the_stationary_filter_of_the_example_has_one_gain():
    assert len(np.unique(example(NOMINAL, R=None).gain.reshape(50, 2), axis=0)) == 1


def test_a_given_gamma_and_epsilon_are_kept():
    assert example(ROBUST, gamma=40, epsilon=6).figures == {"gamma": 40, "epsilon": 6}


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"Wg": [[1, 2, 3]]}, InputError, "Wg has 3 columns"),
        ({"D": [[1, 2]]}, InputError, "D has 2 columns"),
        ({"H2": None}, InputError, "H1 and H2 and E together"),
        ({"G": None}, InputError, "G and g together"),
        ({"R": None}, InputError, "R is needed"),
        ({"R": [[1, 2], [2, 1]]}, InputError, "R must be"),
        ({"D": [[0]], "H": [[0]], "H2": [[0]]}, InputError, "full row rank"),
        ({"g": np.cos, "lipschitz_g": 1}, InputError, r"g\(0\) = 0"),
        ({"h": np.cos}, InputError, "give lipschitz_h"),
        ({"lipschitz_g": 1}, InputError, "slopes up to 10"),
        ({"A": [[1.1, 0], [0, 0]]}, NoDesignError, r"condition \(a\)"),
        ({"Wh": [[0, 20]]}, NoDesignError, "fails at step"),
        ({"gamma": 6.3}, NoDesignError, "the least γ found is"),
    ],
)
def test_a_bad_plant_is_refused_by_name(changes, error, message):
    with pytest.raises(error, match=message):
        example(ROBUST, **changes)
