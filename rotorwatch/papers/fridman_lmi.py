"""Inequalities (18) and (22), and the direct criterion, written apart from the check in `fridman_check`."""

import math
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from rotorwatch.design.lipschitz import Matrices
from rotorwatch.design.solver import at_least, best_margin, schur, solve, solver_order, symmetric
from rotorwatch.errors import NoDesignError, SolverError
from rotorwatch.papers.fridman_check import DIRECT, THEOREM_1, THEOREM_2, Delay, DelayPlant, failed_condition
from rotorwatch.papers.problem import Solution

MARGIN = 1e-6
REMEDIES = {
    THEOREM_1: "lower max_delays, try another epsilon or leave it out",
    THEOREM_2: "lower delay_rates or give max_delays",
    DIRECT: "lower max_delays or delay_rates",
}


def _unknowns(plant: DelayPlant) -> dict[str, Any]:
    (m, n), p = plant.vertices[0]["C"].shape, len(plant.vertices[0]["L"])
    shapes = {"Za": (n, n), "Zb": (n, m), "Cf": (p, n), "Df": (p, m)}
    if plant.criterion == THEOREM_1:
        shapes |= {"Q2": (2 * n, 2 * n), "Q3": (2 * n, 2 * n)}
    unknown = {name: cp.Variable(shape) for name, shape in shapes.items()} | {"Q11": symmetric(n), "Q12": symmetric(n)}
    # Only x is delayed. The paper's 2n × 2n weights gain nothing, and their best values are singular or unbounded.
    unknown |= {f"S{delay.number}": symmetric(n) for delay in plant.delays if delay.rate < 1}
    unknown |= {f"R{delay.number}": symmetric(n) for delay in plant.delays if plant.criterion != THEOREM_2}
    Q1 = cp.bmat([[unknown["Q11"], np.zeros((n, n))], [np.zeros((n, n)), unknown["Q12"]]])
    return unknown | {"Q1": Q1, "gamma2": cp.Variable()}


def _inequality(criterion: str, delays: list[Delay], v: Matrices, u: dict[str, Any]) -> Any:
    """Must be positive definite. Its last rows are those of w and z; the rest says that the plant is stable."""
    (n, q), p, Q1 = v["B"].shape, len(v["L"]), u["Q1"]
    width = {THEOREM_1: 4 * n, THEOREM_2: 2 * n, DIRECT: (2 + len(delays)) * n}[criterion]
    # Without Ri, the best Q2 and Q3 force a = b; so Theorem 2 loses nothing by dropping them.
    a = np.eye(2 * n, width)
    b = np.eye(2 * n, width, 2 * n) if criterion == THEOREM_1 else a
    QA = cp.bmat([[u["Q11"] @ v["A0"], np.zeros((n, n))], [u["Q12"] @ v["A0"] - u["Za"] - u["Zb"] @ v["C"], u["Za"]]])
    half, squares, noise = a.T @ QA @ b, [], []
    if criterion == THEOREM_1:
        eta = u["Q2"] @ a + u["Q3"] @ b
        half += (a - b).T @ eta
    x, past = a[:n], {i: np.eye(n, width, (1 + i) * n) for i, *_ in delays}
    both = np.vstack([np.eye(n)] * 2)
    for i, rate, most, epsilon in delays:
        A, S, R = v[f"A{i}"], u.get(f"S{i}", 0), u.get(f"R{i}", 0)
        if criterion == DIRECT:
            half += a.T @ Q1 @ both @ A @ past[i] - (x - past[i]).T @ R @ (x - past[i]) / 2
            if rate < 1:
                half += (x.T @ S @ x - (1 - rate) * past[i].T @ S @ past[i]) / 2
            squares.append((most * R @ (v["A0"] @ x + sum(v[f"A{j}"] @ old for j, old in past.items())), R))
            noise.append(most * R @ v["B"])
            continue
        half += epsilon**2 / (2 - 2 * rate) * (A @ b[:n]).T @ S @ (A @ b[:n])
        squares.append((both.T @ Q1 @ a, S))
        if criterion == THEOREM_1:
            half += (1 + epsilon) * a.T @ Q1 @ both @ A @ b[:n] + most * (1 + epsilon) ** 2 / 2 * b[:n].T @ R @ b[:n]
            squares.append((math.sqrt(most) * A.T @ both.T @ eta, R))
    stable = schur(-half - half.T, squares)
    rest = stable.shape[0] - width
    QB = cp.vstack([u["Q11"] @ v["B"], u["Q12"] @ v["B"] - u["Zb"] @ v["D21"]])
    w = cp.vstack([-a.T @ QB, *(noise or [np.zeros((rest, q))])])
    z = cp.hstack([cp.hstack([v["L"] - u["Cf"] - u["Df"] @ v["C"], u["Cf"]]) @ b, np.zeros((p, rest))])
    D = v["D"] - u["Df"] @ v["D21"]
    return cp.bmat([[stable, w, z.T], [w.T, np.eye(q), D.T], [z, D, u["gamma2"] * np.eye(p)]])


def solve_delayed(plant: DelayPlant, solver: str | None) -> Solution:
    """The filter with the least γ that the plant's criterion can show."""
    _require_stable(plant)
    t = max(_size(plant, name) for name in ("A0", "A1", "A2") if name in plant.vertices[0])
    w, z, first = _size(plant, "B") / t or 1.0, _size(plant, "L") or 1.0, solver_order(solver)[0]
    # The solvers are accurate only where γ is near 1 in their units, so a first answer sets the units of a second.
    try:
        rough = _solve_scaled(plant, t, w, z, first)
    except SolverError:  # usual close to infeasibility, where γ is large
        return _solve_scaled(plant, t, 10 * w, z, solver)
    ratio = rough.figures["gamma"] / (w * z)
    if not 0.3 < ratio < 3:
        with suppress(SolverError, NoDesignError):
            second = _solve_scaled(plant, t, w * max(ratio, 1), z * min(ratio, 1), first)
            return min(rough, second, key=lambda solution: solution.figures["gamma"])
    return rough


def _size(plant: DelayPlant, name: str, rows: Any = slice(None)) -> float:
    return max(float(np.linalg.norm(vertex[name][rows], 2)) for vertex in plant.vertices)


def _solve_scaled(plant: DelayPlant, t: float, w: float, z: float, solver: str | None) -> Solution:
    """Solve with time and w multiplied by `t` and `w` and z divided by `z`, and answer in the plant's units."""
    rows = range(len(plant.vertices[0]["C"]))
    y = np.array([[max(_size(plant, "C", [i]), _size(plant, "D21", [i]) / w) or 1.0] for i in rows])
    units = {"A0": t, "A1": t, "A2": t, "B": t * w, "C": y, "D21": y * w, "L": z, "D": z * w}
    delays, u = [delay._replace(most=delay.most * t) for delay in plant.delays], _unknowns(plant)
    matrices = [
        _inequality(plant.criterion, delays, {name: M / units[name] for name, M in vertex.items()}, u)
        for vertex in plant.vertices
    ]
    weights = [u[name] for name in u if name[0] in "SR"]

    def answer() -> Solution | None:
        Af, Bf = (t * np.linalg.lstsq(u["Q12"].value, u[name].value)[0] for name in ("Za", "Zb"))
        found = {"Af": Af, "Cf": z * u["Cf"].value, "Df": z * u["Df"].value / y.T}
        S, R = (1, 1) if plant.criterion == DIRECT else (t**-2, t)
        back = {"Q1": 1 / t, "Q2": 1, "Q3": 1, "S1": S, "S2": S, "R1": R, "R2": R}
        found |= {name: u[name].value * factor / w**2 for name, factor in back.items() if name in u}
        solution = Solution(Bf / y.T, {"gamma": w * z * math.sqrt(abs(u["gamma2"].value)) * 1.0001}, found)
        return None if failed_condition(plant, solution) else solution

    def margin(name: str) -> float | None:
        k = sum(plant.vertices[0]["D"].shape)
        return best_margin([np.eye(1), *weights, *(M[:-k, :-k] for M in matrices)], [at_least(u["Q1"], 1)], name)

    why_not = (
        f"the inequalities of {plant.criterion} have no solution, as they cannot show the plant stable under these "
        f"delays; {REMEDIES[plant.criterion]}, or shrink the polytope"
    )
    constraints = [at_least(matrix, MARGIN) for matrix in (u["Q1"], *weights, *matrices)]
    return solve(u["gamma2"], constraints, answer, solver, why_not, margin)


def _require_stable(plant: DelayPlant) -> None:
    names = ["A0", *(f"A{delay.number}" for delay in plant.delays)]
    for index, vertex in enumerate(plant.vertices, 1):
        for terms in (names, names[:1]) if plant.criterion == THEOREM_2 else (names,):
            if (real := np.linalg.eigvals(np.sum([vertex[name] for name in terms], axis=0)).real.max()) >= 0:
                raise NoDesignError(
                    f"{plant.criterion} needs {' + '.join(terms)} to be stable, and at vertex {index} it has an "
                    f"eigenvalue with real part {real:.3g}" + ("; give max_delays" if terms != names else "")
                )
