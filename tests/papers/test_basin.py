from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from rotorwatch.errors import InputError, NoDesignError, SolverError
from rotorwatch.papers.plant_file import design_plant, load_plant_design, make_plant
from tests.support.papers.basin import example_design, ratios, rows

OSCILLATOR = {"A": [[0, 1], [-1, 0]], "B": [[0, 0], [1, 0]], "C": [[1, 0]], "D": [[0, 1]], "L": [[1, 0]]}
OSCILLATOR |= {"R": np.eye(2), "delay": 5, "horizon": 10, "gamma": 1.1}
VARYING = {
    "A": {"time": [0, 1, 3], "values": [[[-1, 1], [-1, 0]], [[0, 0.5], [-2, -1]], [[-1, 1], [0, -0.5]]]},
    "B": {"time": [0, 3], "values": [[[0.3, 0], [1, 0]], [[0, 0], [0.5, 0]]]},
    "C": {"time": [0, 3], "values": [[[1, 0]], [[2, 0.5]]]},
    "L": [[1, 0], [0.2, 0.5]],
    "R": [[2, 0.5], [0.5, 1]],
    "delay": 0.8,
    "horizon": 3,
    "gamma": 3,
}


def design(**changes):
    return design_plant(make_plant("basin", **OSCILLATOR | changes))


@cache
def named(name):
    return design(**VARYING) if name == "varying" else example_design(name)


def gain_at(result, t):
    return np.array([[np.interp(t, result.certificate["time"][:, 0], column)] for column in result.gain.T])


def responses(result, step=0.01, hold=10):
    """Plant and filter by Heun's rule: the error in z for unit-energy pulses of x(0), then φ, then w."""
    plant = result.plant.delay_plant()
    lag, steps = round(plant.delay / step), round(plant.horizon / step)
    time, first_w = step * np.arange(steps + 1), 2 + 2 * lag // hold
    count, root = first_w + 2 * steps // hold, np.linalg.cholesky(np.linalg.inv(plant.R))
    (A, B, C, D, L), pulses = (curve(time) for curve in plant[:5]), np.eye(count).reshape(-1, 2, count)
    height, both = (hold * step) ** -0.5, np.zeros((steps + 1, 2, 2, count))
    both[0, 0] = root @ pulses[0]

    def slope(k, j, now):
        w = height * pulses[first_w // 2 + k // hold]
        past = both[j - lag] if k >= lag else (height * root @ pulses[1 + k // hold], 0 * w)
        correction = gain_at(result, time[j]) @ (C[j] @ now[0] + D[j] @ w - C[j] @ now[1])
        return np.array([A[j] @ past[0] + B[j] @ w, A[j] @ past[1] + correction])

    for k in range(steps):
        first = slope(k, k, both[k])
        both[k + 1] = both[k] + step / 2 * (first + slope(k, k + 1, both[k] + step * first))
    error = L @ (both[:, 0] - both[:, 1])
    return step**0.5 * ((error[1:] + error[:-1]) / 2).reshape(-1, count), first_w


@pytest.mark.parametrize("name", ["theorem-1", "theorem-2", "conventional", "varying"])
def test_the_worst_simulated_disturbance_comes_just_under_the_level(name):
    result = named(name)
    errors, first_w = responses(result)
    for figure, part in (("level", errors), ("level_from_rest", errors[:, first_w:])):
        assert 0.98 < np.linalg.norm(part, 2) / result.figures[figure] < 1
    if name != "varying":  # the paper's promise fails even with x(0) = 0, which its norm leaves out
        assert np.linalg.norm(errors[:, 2:], 2) > 1.1
    assert ("NOT certified" in result.describe()[0][1]) == (result.figures["level"] > result.plant.gamma)


def test_theorem_1_against_its_scalar_equations():
    a = 1 - 1.1**-2

    def slope(t, p):
        p11, p12, _, q11, q12, q21, q22 = p
        old11, old22 = 1 / (1 + a * (t - 5)), t - 4  # in closed form up to time 5, where P12 = 0
        mixed = a * p12 * old11 / 2
        main = [2 * q12 - a * p11**2, q22 - q11 - a * p11 * p12, 1 - 2 * q21 - a * p12**2]
        return [*main, -a * p11 * old11, old22 - mixed, -old11 - mixed, 1]

    end = solve_ivp(slope, (5, 10), [1 / (1 + 5 * a), 0, 6, 0, 0, 0, 0], rtol=1e-9).y[:, -1]
    assert named("theorem-1").gain[-1] == pytest.approx(end[:2], rel=1e-3)


def test_theorem_2_against_its_equation():
    def slope(t, p):
        P, F = p.reshape(2, 2), np.array([[0, 1 / (1 - t)], [-1 / (1 + t), 0]])
        return (F @ P + P @ F.T + np.diag([0, 1]) - (1 - 1.1**-2) * np.outer(P[0], P[0])).ravel()

    end = solve_ivp(slope, (0, 0.8), np.eye(2).ravel(), rtol=1e-9).y[:2, -1]
    result = design(filter="theorem2", nominal_history=[1, 1], horizon=0.8)
    assert result.gain[-1] == pytest.approx(end, rel=1e-3)


def test_spoilt_designs_fail():
    good = named("varying")
    P = good.certificate["P"].copy()
    P[len(P) // 2 :, 5] += 0.01
    for changes, condition in (
        ({"gain": 1.001 * good.gain}, "K = P"),
        ({"certificate": good.certificate | {"P": P}}, "the equation for P"),
        ({"certificate": good.certificate | {"time": good.certificate["time"] / 2}}, "grid"),
        *(({"figures": good.figures | {name: 0.995 * value}}, f"≤ {name} ") for name, value in good.figures.items()),
    ):
        with pytest.raises(InputError, match=condition):
            replace(good, **changes)


def test_save_and_load(tmp_path):
    named("varying").save(tmp_path / "design.json")
    loaded = load_plant_design(tmp_path / "design.json")
    assert loaded.figures == named("varying").figures and np.array_equal(loaded.gain, named("varying").gain)


def test_published_figures():
    assert ratios(named("conventional"))[1] == pytest.approx(1.46202, rel=0.005)
    assert ratios(named("theorem-1"), until=5)[0] > 4 * 0.1614
    assert [row[4].split()[0] for row in rows()] == ["Not", "Does"] * 3


def test_run_against_the_method_of_steps():
    result, rng = named("varying"), np.random.default_rng(1)
    time, y = np.r_[0, np.sort(rng.uniform(0, 2.4, 20))], rng.standard_normal(21)
    plant, pieces = result.plant.delay_plant(), [lambda t: np.zeros(2)]

    def slope(t, x):
        innovation = np.interp(t, time, y) - plant.C(np.array([t]))[0] @ x
        return plant.A(np.array([t]))[0] @ pieces[-1](t - 0.8) + gain_at(result, t) @ innovation

    for start in (0, 0.8, 1.6):
        span = (start, start + 0.8)
        pieces.append(solve_ivp(slope, span, pieces[-1](start), rtol=1e-7, atol=1e-8, dense_output=True).sol)
    expected, found = np.array([pieces[1 + int(t / 0.8)](t) for t in time]), result.run(time, y)
    assert np.c_[found["x1"], found["x2"]] == pytest.approx(expected, abs=2e-4)
    assert found["z2"] == pytest.approx(expected @ [0.2, 0.5], abs=2e-4)
    assert result.run([0], [1])["x1"] == [0]
    for time in ([0.1, 1], [0, 3.1]):
        with pytest.raises(InputError, match="start at 0 and end by the horizon"):
            result.run(time, [0, 0])


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"C": [[1, 0, 0]]}, InputError, "C has 3 columns"),
        ({"A": [[0, 1], [1]]}, InputError, "rows of A differ"),
        ({"A": VARYING["A"]}, InputError, "times of A must rise, and cover"),
        ({"L": {"time": [0, 10], "values": [[[1, 0]]]}}, InputError, "L has 2 times but 1 values"),
        ({"R": [[1, 0], [0, -1]]}, InputError, "R must be"),
        ({"D": [[0, 2]]}, InputError, "D·Dᵀ = I"),
        ({"D": [[1, 0]]}, InputError, "D·Bᵀ = 0"),
        ({"filter": "theorem2"}, InputError, "needs nominal_history"),
        ({"smoothing": 0.1}, InputError, "belong to"),
        ({"filter": "theorem2", "nominal_history": [1, 1]}, NoDesignError, "x2 .* crosses zero near time 1"),
        ({"gamma": 0.8}, NoDesignError, r"grows without bound near time 1\.8"),
        ({"delay": 1e-5}, SolverError, "fits a design file"),
    ],
)
def test_messages(changes, error, message):
    with pytest.raises(error, match=message):
        design(**changes)
