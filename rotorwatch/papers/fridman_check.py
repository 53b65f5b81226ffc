"""A polytope of plants with delayed states, and the check of a filter's certificate, in NumPy alone.

    ẋ = A0 x + Σ Ai x(t − τi) + B w        y = C x + D21 w        z = L x + D w
    dx̂/dt = Af x̂ + Bf y                    ẑ = Cf x̂ + Df y        ξ = (x, x − x̂)

Every quadratic form here is convex in the plant's matrices, so the vertices stand for the whole polytope.
"""

from typing import NamedTuple

import numpy as np

from rotorwatch.design.lipschitz import Matrices, is_positive_definite, require_shapes
from rotorwatch.devices.quantities import Array
from rotorwatch.papers.problem import Solution


class Delay(NamedTuple):
    """τ ≤ `most` and dτ/dt ≤ `rate`, for the matrix A`number`. A rate from 1 up sets no limit."""

    number: int
    rate: float
    most: float
    epsilon: float


class DelayPlant(NamedTuple):
    criterion: str
    vertices: list[Matrices]
    delays: list[Delay]


THEOREM_1, THEOREM_2, DIRECT = "Theorem 1", "Theorem 2", "the direct criterion"


def error_system(vertex: Matrices, solution: Solution) -> Matrices:
    """From w to z − ẑ, with the state ξ. A1 and A2 act on the delayed x alone."""
    Af, Cf, Df = (solution.certificate[name] for name in ("Af", "Cf", "Df"))
    Bf, zero = solution.gain, np.zeros_like(Af)
    system = {name: np.vstack([vertex[name]] * 2) for name in ("A1", "A2") if name in vertex}
    return system | {
        "A0": np.block([[vertex["A0"], zero], [vertex["A0"] - Af - Bf @ vertex["C"], Af]]),
        "B": np.vstack([vertex["B"], vertex["B"] - Bf @ vertex["D21"]]),
        "L": np.hstack([vertex["L"] - Cf - Df @ vertex["C"], Cf]),
        "D": vertex["D"] - Df @ vertex["D21"],
    }


def _parts(*sizes: int) -> list[Array]:
    """The matrices that pick each part out of a stacked vector."""
    return np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])


def _adjoint_form(plant: DelayPlant, system: Matrices, found: Matrices, gamma: float) -> Array:
    """Bounds dV/dt + |Bᵀζ + Dᵀv|² − γ²|v|² for the transposed system, with ζ = Q1 a and dζ/dt = Q2 a + Q3 b."""
    n = len(system["A0"]) // 2
    a, b, v = _parts(2 * n, 2 * n, len(system["L"]))
    zeta, eta = found["Q1"] @ a, found["Q2"] @ a + found["Q3"] @ b
    output = system["B"].T @ zeta + system["D"].T @ v
    cross = (a - b).T @ eta + b.T @ (system["A0"].T @ zeta + system["L"].T @ v)
    form = output.T @ output - gamma**2 * v.T @ v
    for i, _, most, epsilon in plant.delays:
        A, S, R = system[f"A{i}"], found[f"S{i}"], found[f"R{i}"]
        total, pull = zeta[:n] + zeta[n:], epsilon * A[:n] @ b[:n]
        cross += (1 + epsilon) * b[:n].T @ A.T @ zeta
        form += total.T @ np.linalg.solve(S, total) + pull.T @ S @ pull
        form += most * ((1 + epsilon) ** 2 * b[:n].T @ R @ b[:n] + eta.T @ A @ np.linalg.solve(R, A.T @ eta))
    return np.asarray(form + cross + cross.T)


def _forward_form(plant: DelayPlant, system: Matrices, found: Matrices, gamma: float) -> Array:
    """Bounds dV/dt + |z − ẑ|²/γ² − |w|² along the error system itself, so the delays may vary."""
    n, direct = len(system["A0"]) // 2, plant.criterion == DIRECT
    # The past parts are x(t − τi) in the direct criterion, and Ai x(t − τi) in Theorem 2.
    xi, w, *past = _parts(2 * n, system["B"].shape[1], *[n] * len(plant.delays))
    slope, error = system["A0"] @ xi + system["B"] @ w, system["L"] @ xi + system["D"] @ w
    for delay, old in zip(plant.delays, past, strict=True):
        slope += system[f"A{delay.number}"] @ old if direct else np.vstack([old, old])
    cross = xi.T @ found["Q1"] @ slope
    form = cross + cross.T + error.T @ error / gamma**2 - w.T @ w
    for (i, rate, most, _), old in zip(plant.delays, past, strict=True):
        if rate < 1:
            now, S = (xi[:n], found[f"S{i}"]) if direct else (system[f"A{i}"][:n] @ xi[:n], found[f"S{i}"] / (1 - rate))
            form += now.T @ S @ now - (1 - rate) * old.T @ S @ old
        if direct:
            R, change = found[f"R{i}"], xi[:n] - old
            form += most**2 * slope[:n].T @ R @ slope[:n] - change.T @ R @ change
    return np.asarray(form)


def failed_condition(plant: DelayPlant, solution: Solution) -> str | None:
    found, gamma = solution.certificate, solution.figures["gamma"]
    shapes = {"C": "mn", "L": "zn", "Af": "nn", "Bf": "nm", "Cf": "zn", "Df": "zm"}
    require_shapes(found | plant.vertices[0] | {"Bf": solution.gain}, shapes)
    if not 0 < gamma < 1e150:
        return "0 < γ < ∞"
    positive = ["Q1", *(f"S{delay.number}" for delay in plant.delays if delay.rate < 1)]
    positive += [f"R{delay.number}" for delay in plant.delays if plant.criterion != THEOREM_2]
    for name in positive:
        if not is_positive_definite(found[name]):
            return f"{name} > 0"
    form = _adjoint_form if plant.criterion == THEOREM_1 else _forward_form
    for index, vertex in enumerate(plant.vertices, 1):
        matrix = form(plant, error_system(vertex, solution), found, gamma)
        if not is_positive_definite(-(matrix + matrix.T)):
            return f"the inequality of {plant.criterion} at vertex {index}"
    return None
