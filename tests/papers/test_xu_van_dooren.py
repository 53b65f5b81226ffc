"""Xu and Van Dooren's filter: its certificate, its attenuation, and its run on a log."""

import tomllib
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from rotorwatch import InputError, design_plant, load_plant_design, make_plant
from rotorwatch.errors import NoDesignError, RotorwatchError
from rotorwatch.papers.problem import Samples, Solution
from rotorwatch.papers.xu_van_dooren_lmi import inequality
from tests.support.papers.xu_van_dooren import EXAMPLE, PUBLISHED, rows

KEYS = tomllib.loads(EXAMPLE.read_text())
M = {name: np.array(value, float) for name, value in KEYS.items() if name[0].isupper()}
LINEAR = dict.fromkeys(["G", "g", "S1g", "S2g", "H", "h", "S1h", "S2h"])
CERTAIN = dict.fromkeys(["M1", "M2", "M3", "N1", "N2"])


def plant(**changes):
    return make_plant(**KEYS | {"gamma": None} | changes)


@pytest.fixture(scope="module")
def design():
    return design_plant(plant())


def g(v):
    return np.array([0.3 * np.sin(v[0]), 0.1 * np.tanh(v[2])])


def h(v):
    return np.array([0.4 * np.tanh(v[0]), 0.1 * np.sin(v[3])])


def model(x, xd):
    """The nominal ẋ, y and z."""
    v = np.concatenate([x, xd])
    dx = M["A"] @ x + M["Ad"] @ xd + M["G"] @ g(v)
    return dx, M["C"] @ x + M["Cd"] @ xd + M["H"] @ h(v), M["E"] @ x + M["Ed"] @ xd


def test_the_published_figures():
    eigenvalue, L, gamma = rows()
    assert (eigenvalue[3], L[3], gamma[3]) == ("−0.0053", L[2], "0.4089")
    certificate = PUBLISHED | {"epsilon": PUBLISHED["epsilon"][None]}
    gain = np.linalg.solve(PUBLISHED["P2"], PUBLISHED["Z"])
    assert plant().failed_condition(Solution(gain, {"gamma": 1.5, "l2_gain": 1.5**0.5}, certificate)) is None


@pytest.mark.parametrize("changes", [{}, LINEAR, LINEAR | CERTAIN, {"S1g": None, "S2g": None}])
def test_the_certificate_holds_after_saving_and_is_tight(tmp_path, changes):
    design_plant(plant(**changes)).save(tmp_path / "d.json")
    design = load_plant_design(tmp_path / "d.json")
    gamma, values = design.figures["gamma"], design.certificate | {"epsilon": design.certificate["epsilon"][0]}
    form = inequality(design.plant.plant(), **values, Z=values["P2"] @ design.gain, gamma=gamma)
    assert np.linalg.eigvalsh(form)[-1] < 0
    for spoilt in (
        {"gain": design.gain + 1},
        {"figures": {"gamma": 0.5 * gamma, "l2_gain": gamma**0.5}},
        {"figures": {"gamma": gamma, "l2_gain": 0.99 * gamma**0.5}},
        {"certificate": design.certificate | {"epsilon": -design.certificate["epsilon"]}},
    ):
        with pytest.raises(InputError, match="certificate fails"):
            replace(design, **spoilt)


def test_units_of_time_and_output_only_rescale_gamma(design):
    fast = {name: 1e4 * M[name] for name in ("A", "Ad", "B", "M1", "G")}
    small = {name: 1e-3 * M[name] for name in ("E", "Ed", "M3")}
    assert design_plant(plant(**fast, **small)).figures["gamma"] == pytest.approx(1e-6 * design.figures["gamma"], 1e-3)


def worst_ratio(L, tau, step=0.005, cases=96):
    """The largest ∫‖z − ẑ‖² / ∫w² over sinusoids of w and rotations F(t), by Euler's method."""
    random, lag, count = np.random.default_rng(0), round(tau / step), round(20 / step)
    frequency, amplitude, angle = random.uniform(0, [[5], [3], [2 * np.pi]], (3, cases))
    spin, mirror = random.choice([0, 0, 3], cases), random.choice([-1, 1], cases)
    x, estimate = np.zeros((2, lag + count + 1, 2, cases))
    error = energy = 0
    for k in range(count):
        w, turn = amplitude * np.cos(frequency * k * step), angle + spin * k * step
        a, b = M["N1"] @ x[k + lag] + M["N2"] @ x[k]
        p = np.array([np.cos(turn) * a - np.sin(turn) * b, mirror * (np.sin(turn) * a + np.cos(turn) * b)])
        (dx, y, z), (dx_hat, y_hat, z_hat) = model(x[k + lag], x[k]), model(estimate[k + lag], estimate[k])
        x[k + lag + 1] = x[k + lag] + step * (dx + M["B"] * w + M["M1"] @ p)
        estimate[k + lag + 1] = estimate[k + lag] + step * (dx_hat + L @ (y + M["D"] * w + M["M2"] @ p - y_hat))
        error, energy = error + ((z + M["M3"] @ p - z_hat) ** 2).sum(axis=0), energy + w**2
    return (error / energy).max()


@pytest.mark.parametrize("tau", [0.2, 1.5])
def test_the_attenuation_holds_in_simulation(design, tau):
    assert 0 < worst_ratio(design.gain, tau) < design.figures["gamma"]


def test_a_wrong_gain_breaks_the_attenuation(design):
    assert worst_ratio(-0.5 * design.gain, 1.5) > design.figures["gamma"]


def test_gamma_is_the_exact_worst_case_for_a_scalar_plant():
    # y is blind, and the worst case is a constant w: z = w / (2 − 0.5 − 0.25).
    keys = {"A": [[-2]], "Ad": [[0.5]], "B": [[1, 0]], "C": [[0]], "D": [[0, 1]], "E": [[1]], "tau": 1}
    design = design_plant(make_plant("xu-van-dooren", M1=[[0.5]], N1=[[0.5]], **keys))
    assert design.figures["l2_gain"] == pytest.approx(0.8, 1e-3)


@pytest.mark.parametrize(("tau", "boost"), [(1.5, 0), (0.13, 0), (1.5, 1e7)])
def test_run_matches_an_independent_integration(design, tau, boost):
    random, L = np.random.default_rng(1), design.gain + boost * M["C"].T
    time = np.append(0, np.cumsum(random.integers(4, 20, 12))) / 64 * (1 if tau > 1 else 0.5)
    y, arcs = random.normal(size=(len(time), 2)), [lambda t: np.zeros(2)]
    # Radau's interpolant is poor across a kink, so it restarts at every sample and at each of its echoes.
    kinks = np.unique(time[:, None] + np.arange(0, time[-1], tau))
    kinks = kinks[kinks <= time[-1]]

    def state(t):
        return arcs[min(np.searchsorted(kinks, t), len(arcs) - 1)](t)

    def slope(t, x):
        dx, y_hat, _ = model(x, state(t - tau))
        return dx + L @ ([np.interp(t, time, column) for column in y.T] - y_hat)

    for span in pairwise(kinks):
        arcs.append(solve_ivp(slope, span, state(span[0]), "Radau", dense_output=True, rtol=1e-7, atol=1e-8).sol)
    expected = [model(state(t), state(t - tau))[2] for t in time]
    for given in (plant(tau=tau), plant(tau=tau, g=g, h=h)):
        got = given.run(Solution(L, {}, {}), Samples(time + 1e9, y, y[:, :0]))
        assert np.column_stack([got["z1"], got["z2"]]) == pytest.approx(np.array(expected), abs=1e-5)


@pytest.mark.filterwarnings("ignore:lsoda")
def test_run_refuses_what_it_cannot_integrate(design):
    with pytest.raises(InputError, match="200 times tau"):
        design.run([0, 1e6], np.ones((2, 2)))
    with pytest.raises(RotorwatchError, match="beyond sample 1"):
        replace(design, plant=plant(g=lambda v: -1e3 * np.sign(v[:2]))).run([0, 1], np.ones((2, 2)))


def test_bounds_taken_on_trust_are_named(design):
    assert "trust" not in design.describe()[1][1]
    assert "bounds of h are taken on trust" in replace(design, plant=plant(h=h)).describe()[1][1]


@pytest.mark.parametrize(
    ("changes", "error", "named"),
    [
        ({"Cd": [[1, 0]]}, InputError, "Cd has 1 rows"),
        ({"N1": None, "N2": None}, InputError, "one of N1 and N2"),
        ({"g": None}, InputError, "both G and g"),
        ({"g": np.cos}, InputError, "g must turn a vector of 4"),
        ({"g": lambda v: np.cos(v[:2])}, InputError, r"g\(0, 0\) = 0"),
        ({"h": h, "S1h": None, "S2h": None}, InputError, "give S1h and S2h"),
        ({"S1g": 0.5 * M["S1g"]}, InputError, "bound the terms of g"),
        ({"S2h": None}, InputError, "bound the terms of h"),
        ({"A": np.eye(2)}, NoDesignError, "needs A stable"),
        ({"Ad": -3 * np.eye(2)}, NoDesignError, "stable for every delay"),
        ({"N1": 20 * M["N1"]}, NoDesignError, "no solution for any γ"),
        ({"gamma": 0.4}, NoDesignError, "raise gamma"),
    ],
)
def test_a_bad_plant_is_refused_by_name(changes, error, named):
    with pytest.raises(error, match=named):
        design_plant(plant(**changes))
