"""Theorems 1 to 4 of the thesis."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from rotorwatch.errors import InputError, NoDesignError, RotorwatchError
from rotorwatch.files import read_toml
from rotorwatch.papers.nonlinearity import Nonlinearity
from rotorwatch.papers.one_sided_condition import proved_constant, sampled_constant
from rotorwatch.papers.plant_file import design_plant, load_plant_design, make_plant
from rotorwatch.papers.problem import Samples, Solution
from tests.support.papers.one_sided import rows
from tests.support.recordings import ROOT

# Example 3 meets the one-sided condition at this ε, though not at the published one.
PROVED = [(1, {}), (2, {}), (3, {"epsilon": 40}), (4, {})]


def plant(example, **changes):
    return make_plant(**read_toml(ROOT / f"examples/papers/thesis-example-{example}.toml") | changes)


@cache
def design(example, **changes):
    return design_plant(plant(example, **changes))


def phi(x):
    return np.array([0, 0, 0, 3.205 * np.sin(x[2])])


def test_the_published_figures():
    assert round(design(1).figures["rho"], 4) == 0.8231
    assert design(2).figures["rho"] < (0.3 - 0.25**2) / 2
    assert design(3).figures["rho"] == pytest.approx(0.225, abs=1e-3)
    assert design(3).figures["mu"] == pytest.approx(0.3063, abs=1e-4)
    assert round(design(4).figures["rho"], 3) == 0.823
    assert [row[3].startswith("not") for row in rows()] == [False, True, True, False, False, False, True]


def test_rho_follows_epsilon_and_the_optional_keys():
    # Without Q or uncertainty, ε(2ρ + 1/16) does not depend on ε.
    assert 2 * design(1, epsilon=40).figures["rho"] + 1 / 16 == pytest.approx((2 * 0.82307 + 1 / 16) / 2, rel=1e-4)
    assert design(1, max_rho=0.5).figures["rho"] == pytest.approx(0.5, rel=1e-4)
    free, priced = (np.abs(d.certificate["P"] @ d.gain).sum() for d in (design(1), design(1, gain_price=0.1)))
    assert priced < free


@pytest.mark.parametrize("example", [1, 2, 3, 4])
def test_the_certificate_survives_a_file_and_nothing_spoilt_passes(example, tmp_path):
    good = design(example)
    good.save(tmp_path / "d.json")
    assert load_plant_design(tmp_path / "d.json").figures == good.figures
    for name, factor in (("rho", 1.01), ("mu", 0.99), ("rho_phi", 0.99)):
        with pytest.raises(InputError, match="certificate fails"):
            replace(good, figures=good.figures | {name: factor * good.figures[name]})
    with pytest.raises(InputError, match="certificate fails"):
        replace(good, gain=-good.gain)


def excess(found, gain, disturbance, x0):
    """The largest rise of V + ∫ ‖He‖² − μ²w² over any stretch of time. The theorems allow none."""
    given, P, mu = found.plant.arrays(), found.certificate["P"], found.figures["mu"]
    A, B, C, D, H = (given[name] for name in "ABCDH")
    reduced, uncertain = len(P) == 2, "M1" in given
    T, P2 = np.hstack([gain, np.eye(2)]) if reduced else np.eye(4), found.certificate.get("P2", np.zeros((4, 4)))
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]

    def rate(t, state):
        x, inner, u = state[:4], state[4:-1], 0 if uncertain else np.sin(t)
        e, dA, dC = T @ x - inner, 0, 0
        if uncertain:
            dA, dC = (given[f"M{i}"] @ (np.cos(3 * t) * turn) @ given[f"N{i}"] for i in (1, 2))
        w = disturbance(t, (D.T @ (T.T @ P @ e + P2 @ x)).item() / mu**2)
        estimate = np.r_[x[:2], inner - gain @ x[:2]] if reduced else inner
        change = T @ (A @ estimate + phi(estimate) + B[:, 0] * u)
        change += 0 if reduced else gain @ ((C + dC) @ x - C @ estimate)
        return np.r_[(A + dA) @ x + phi(x) + B[:, 0] * u + D[:, 0] * w, change, (H @ e) @ (H @ e) - (mu * w) ** 2]

    path = solve_ivp(rate, (0, 1.5), np.r_[x0, np.zeros(len(P) + 1)], "LSODA", rtol=1e-7, atol=1e-10).y.T
    total = np.array([(e := T @ s[:4] - s[4:-1]) @ P @ e + s[:4] @ P2 @ s[:4] + s[-1] for s in path])
    return (total - np.minimum.accumulate(total)).max()


@pytest.mark.parametrize(("example", "changes"), PROVED)
def test_simulated_errors_keep_the_promise(example, changes):
    found, starts = design(example, **changes), np.r_[np.eye(4), [[0, 1, 0.3, 0]]]
    assert found.figures["condition_proved"] == 1 and found.describe()[1][1].startswith("By Theorem")
    assert excess(found, found.gain, lambda t, worst: np.cos(5 * t), np.zeros(4)) < 1e-7
    assert all(excess(found, found.gain, lambda t, worst: worst, x0) < 1e-7 for x0 in starts)
    spoilt = {3: -0.6, 4: 5}.get(example, 0) * found.gain
    assert any(excess(found, spoilt, lambda t, worst: worst, x0) > 1e-4 for x0 in starts)


def test_a_condition_that_fails_or_is_only_sampled_is_reported_as_such():
    failed = design(3)
    assert failed.figures["condition_proved"] == 0 and "DOES NOT HOLD" in failed.describe()[0][1]
    assert failed.describe()[1][1].startswith("Nothing")
    with pytest.raises(InputError, match="one-sided condition"):
        replace(failed, figures=failed.figures | {"condition_proved": 1.0})
    sampled = design(1, phi=phi)
    assert sampled.figures["condition_proved"] == 0 and "rho_phi" not in sampled.figures
    assert "sampled, not proved" in sampled.describe()[0][1] and "Guaranteed" not in dict(sampled.describe())
    cube = design_plant(plant(1, phi=[{"row": 4, "scale": -1, "of": [["cube", 3]]}]))
    assert "DOES NOT HOLD" in cube.describe()[0][1]


def test_the_proved_constant_is_exact_for_one_sine_and_above_the_samples_for_many():
    P, one = design(1).certificate["P"], plant(1).nonlinearity()
    exact = 3.205 * (abs(P[2, 3]) + np.linalg.norm(P[3])) / 2
    assert proved_constant(one, P) == pytest.approx(exact)
    assert sampled_constant(one, P, 10) == pytest.approx(exact, rel=1e-3)
    many = Nonlinearity("phi", [{"row": i // 4 + 1, "of": [["sin", i % 4 + 1]]} for i in range(16)], 4, 4)
    assert sampled_constant(many, P, 10) <= proved_constant(many, P)


@pytest.mark.parametrize(
    ("example", "changes", "error", "named"),
    [
        (1, {"B": [[1]]}, InputError, "B has 1 rows"),
        (1, {"C": np.eye(4)}, InputError, "give max_rho"),
        (1, {"epsilon": 11}, NoDesignError, "raise mu or epsilon"),
        (1, {"A": np.eye(4)}, NoDesignError, "detectable"),
        (2, {"A": np.eye(4)}, NoDesignError, "detectable"),
        (2, {"Q": -np.eye(4)}, InputError, "Q must be"),
        (3, {"N2": None}, InputError, "N2 is missing"),
        (3, {"A": np.diag([1, -9, -9, -9])}, NoDesignError, "A is stable"),
        (3, {"phi": np.cos}, InputError, r"phi\(0\) = 0"),
        (4, {"C": np.eye(2, 4, 1)}, InputError, "C must be"),
        (4, {"H": np.eye(4)}, InputError, "H has 4 columns"),
    ],
)
def test_a_bad_plant_is_refused_by_name(example, changes, error, named):
    with pytest.raises(error, match=named):
        design_plant(plant(example, **changes))


@pytest.mark.parametrize("example", [1, 4])
def test_run_matches_an_independent_integration(example):
    found, random = design(example), np.random.default_rng(1)
    time, signals = np.cumsum(random.uniform(0.02, 0.2, 8)), random.normal(size=(8, 3))
    A, B, L = np.array(found.plant.A), np.array(found.plant.B)[:, 0], found.gain

    def rate(t, x, k):
        slope = (signals[k + 1] - signals[k]) / (time[k + 1] - time[k])
        *y, u = signals[k] + (t - time[k]) * slope
        if example == 1:
            return A @ x + phi(x) + B * u + L @ (y - x[:2])
        model = A @ x + phi(x) + B * u  # the reduced filter, written with the derivative of y
        return np.r_[slope[:2], model[2:] + L @ (model[:2] - slope[:2])]

    expected = [np.r_[signals[0, :2] * (example == 4), 0, 0]]
    for k in range(7):
        expected.append(solve_ivp(rate, time[k : k + 2], expected[-1], args=(k,), rtol=1e-10, atol=1e-12).y[:, -1])
    estimates = found.run(time, signals[:, :2], signals[:, 2])
    np.testing.assert_allclose([estimates[f"x{i}"] for i in (1, 2, 3, 4)], np.transpose(expected), atol=1e-6)


def test_run_is_accurate_for_a_huge_gain_and_stops_when_it_diverges():
    linear, L = plant(1, phi=None, B=None), 1e6 * design(1).gain
    time, y = 1.7e9 + np.arange(20) / 4, np.random.default_rng(2).normal(size=(20, 2))
    log, whole, x = Samples(time, y, y[:, :0]), np.zeros((8, 8)), np.zeros(4)
    whole[:4, :4], whole[:4, 4:6], whole[4:6, 6:] = np.array(linear.A) - L @ np.eye(2, 4), L, 4 * np.eye(2)
    for k in range(19):
        x = expm(whole / 4)[:4] @ np.r_[x, y[k], y[k + 1] - y[k]]
    estimates = linear.run(Solution(L, {}, {}), log)
    np.testing.assert_allclose([column[-1] for column in estimates.values()], x, atol=1e-6)
    with pytest.raises(RotorwatchError, match="diverges after time"), np.errstate(all="ignore"):
        linear.run(Solution(-L, {}, {}), log)
