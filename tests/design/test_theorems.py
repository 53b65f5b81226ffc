from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from rotorwatch import InputError, NoDesignError
from rotorwatch.design.lipschitz import dissipation, failed_condition
from rotorwatch.design.lipschitz_lmi import solve_lipschitz
from rotorwatch.design.theorem6 import generator_plant, reduced_jacobians
from rotorwatch.devices.machines.unit import infinite_bus
from tests.support import monte_carlo
from tests.support.recordings import replay, rmse
from tests.support.thesis_cases import CASES, EXAMPLE_5, EXAMPLE_6, run_case

EXAMPLES = pytest.mark.parametrize("plant", [EXAMPLE_5, EXAMPLE_6], ids=["example 5", "example 6"])


@EXAMPLES
def test_the_examples_meet_their_level_and_simulation_stays_inside_it(plant):
    result = solve_lipschitz(plant)
    assert result.mu < 0.5
    assert 0.1 * result.mu < monte_carlo.example_gain(plant, result.gain, runs=12) < result.mu
    assert failed_condition(plant, result._replace(mu=0.98 * result.mu)) == "the dissipation inequality"


@EXAMPLES
def test_the_inequality_bounds_the_exact_expectation_of_one_step(plant):
    """The proof's bookkeeping, checked against its Lyapunov function with the worst signs of f, g and F."""
    result, random, p, U = solve_lipschitz(plant), np.random.default_rng(0), 0.8, plant.uncertainty
    P1, P2, P3, Q = (result.certificate[name] for name in ("P1", "P2", "P3", "Q"))
    bound = dissipation(plant, result)
    for _ in range(2000):
        point = random.standard_normal(7) * 10 ** random.uniform(-1, 1, 7) * [1, 1, 1, 1, 1, 1, 100]
        e, x, old, w = np.split(point, [2, 4, 6])
        F = np.diag(random.choice([-1, 1], 2))
        A = plant.A + plant.lipschitz_f * np.diag(random.choice([-1, 1], 2))
        C = plant.C * (1 + plant.lipschitz_g * random.choice([-1, 1]))
        true_A, true_C = (A + U.M1 @ F @ U.N1, C + U.M2 @ F @ U.N2) if U else (A, C)
        next_x, next_old = true_A @ x + plant.D @ w, true_A @ old + plant.D @ w
        lost = next_x - (A - p * result.gain @ C) @ (x - e)
        arrived = lost - result.gain @ true_C @ old
        change = p * arrived @ P1 @ arrived + (1 - p) * lost @ P1 @ lost + e @ (2 * Q - P1) @ e
        change += next_x @ P2 @ next_x - x @ P2 @ x + next_old @ P3 @ next_old - old @ P3 @ old
        assert change + np.sum((plant.H @ e) ** 2) - result.mu**2 * w @ w <= point @ bound @ point


def test_the_published_gain_of_example_5_is_certified():
    assert solve_lipschitz(EXAMPLE_5, np.array([[0.002], [0.0021]])).mu < 0.5


def test_the_published_gain_of_example_6_just_misses():
    with pytest.raises(NoDesignError, match=r"0\.3536, and here it is 0\.3550"):
        solve_lipschitz(EXAMPLE_6, np.array([[0.0567], [0.0558]]))


def test_scs_agrees_with_clarabel():
    assert solve_lipschitz(EXAMPLE_6, solver="scs").mu == pytest.approx(solve_lipschitz(EXAMPLE_6).mu, rel=0.01)


def test_too_much_nonlinearity_has_no_solution():
    with pytest.raises(NoDesignError, match="shrink"):
        solve_lipschitz(replace(EXAMPLE_6, lipschitz_f=0.5))


def test_a_mismatched_matrix_is_named():
    with pytest.raises(InputError, match="C has 3 columns"):
        replace(EXAMPLE_5, C=np.ones((1, 3)))


def test_the_lipschitz_constants_bound_the_model_tightly(designs):
    unit = designs("thesis-generator").unit
    machine, plant, random = infinite_bus(unit), generator_plant(unit), np.random.default_rng(0)
    assert [plant.lipschitz_f, plant.lipschitz_g] == pytest.approx([0.054, 1.85], rel=0.01)
    offsets = np.clip(random.uniform(-1.5, 1.5, (500, 4)), -1, 1) * [0.3, 0, 0.1, 0.1]
    slopes = [reduced_jacobians(machine, x, 0.1) for x in machine.equilibrium() + offsets]
    assert 0.99 < max(np.linalg.norm(A - plant.A, 2) for A, _ in slopes) / plant.lipschitz_f <= 1
    assert 0.99 < max(np.linalg.norm(C - plant.C, 2) for _, C in slopes) / plant.lipschitz_g <= 1


def test_the_case_study_meets_its_level_and_simulation_stays_inside_it(designs):
    design = designs("thesis-generator")
    assert monte_carlo.euler_generator_gain(design.unit, design.gain, runs=8) < design.figures["mu"] <= 0.3


@pytest.mark.parametrize("wait", [None, 0])
@pytest.mark.parametrize("case", CASES)
def test_the_case_study_converges(designs, case, wait):
    design, noisy = designs("thesis-generator"), CASES[case][2]
    (frames, truth), link = run_case(design.unit, case, 40 if noisy else 10)
    rows = replay(design, frames, wait, link)
    error = np.abs(rows["delta_deg"] - np.interp(rows["time"], truth["time"], truth["delta_deg"]))
    if noisy:
        no_gain = replay(SimpleNamespace(unit=design.unit, gain=0 * design.gain), frames)
        assert rmse(rows, truth, 10)["delta_deg"] < 0.9 * rmse(no_gain, truth, 10)["delta_deg"]
    else:
        assert error[:5].max() > 3
        assert error[-20:].max() < (0.6 if case == "field ramp" else 1e-4)
        assert rows["eq1_pu"][-1] == pytest.approx(truth["eq1_pu"][-1], abs=0.02)
