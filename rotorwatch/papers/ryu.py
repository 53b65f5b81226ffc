"""Theorems 2 to 4 of Ryu, Son and Kwon: a nonlinear H∞ predictor that starts afresh on every window."""

from typing import Annotated, Any

import msgspec
import numpy as np

from rotorwatch.design.lipschitz import Matrices, is_positive_definite
from rotorwatch.devices.quantities import Array, NonNegative, Positive
from rotorwatch.errors import InputError, SolverError
from rotorwatch.papers import ryu_check
from rotorwatch.papers.nonlinearity import Nonlinearity
from rotorwatch.papers.problem import Matrix, Problem, Samples, Solution, columns, require_even_steps
from rotorwatch.papers.ryu_check import FirPlant


class RyuSonKwon(Problem, tag="ryu-son-kwon", frozen=True, kw_only=True):
    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    L: Matrix
    horizon: Annotated[int, msgspec.Meta(ge=1, le=1000)]
    R: Matrix | None = None
    G: Matrix | None = None
    g: Any = None
    Wg: Matrix | None = None
    lipschitz_g: NonNegative | None = None
    H: Matrix | None = None
    h: Any = None
    Wh: Matrix | None = None
    lipschitz_h: NonNegative | None = None
    H1: Matrix | None = None
    H2: Matrix | None = None
    E: Matrix | None = None
    gamma: Positive | None = None
    epsilon: Positive | None = None
    nu: Positive = 1e-6

    def _matrices(self) -> Matrices:
        for keys in (("G", "g"), ("H", "h"), ("H1", "H2", "E")):
            if len({getattr(self, key) is None for key in keys}) > 1:
                raise InputError(f"give {' and '.join(keys)} together, or none of them")
        for key, needed in (("Wg", "g"), ("Wh", "h"), ("epsilon", "E"), ("E", "R")):
            if getattr(self, key) is not None and getattr(self, needed) is None:
                raise InputError(f"{key} is given, so {needed} is needed")
        given = self.matrices(A="nn", B="nw", C="mn", D="mw", L="zn", R="nn", G="ng", H="mh", Wg="cn", Wh="dn",
                              H1="na", H2="ma", E="bn")  # fmt: skip
        n, m = len(self.A), len(self.C)
        absent = {"G": (n, 0), "H": (m, 0), "H1": (n, 0), "H2": (m, 0), "E": (0, n)}
        return {name: np.zeros(shape) for name, shape in absent.items()} | {"Wg": np.eye(n), "Wh": np.eye(n)} | given

    def _function(self, name: str, matrices: Matrices) -> Nonlinearity:
        return Nonlinearity(name, getattr(self, name), matrices[name.upper()].shape[1], len(matrices[f"W{name}"]))

    def _slope(self, name: str, matrices: Matrices) -> Array:
        """V1 or V2."""
        if getattr(self, name) is None:
            return np.zeros((0, len(self.A)))
        return self._function(name, matrices).lipschitz(getattr(self, f"lipschitz_{name}")) * matrices[f"W{name}"]

    def _plant(self) -> FirPlant:
        given = self._matrices()
        if "R" in given and not is_positive_definite(given["R"]):
            raise InputError("R must be symmetric and positive definite")
        if np.linalg.matrix_rank(np.hstack([given["D"], given["H2"], given["H"]])) < len(self.C):
            raise InputError("[D H2 H] must have full row rank; give every measurement some noise in D")
        if self.E and self._function("g", given)(np.zeros(len(given["Wg"]))).any():
            raise InputError("Theorem 4 needs g(0) = 0; write the plant in deviations from its equilibrium")
        given |= {"V1": self._slope("g", given), "V2": self._slope("h", given)}
        R = given.pop("R", None)
        del given["Wg"], given["Wh"]
        return FirPlant(**given, R=R, horizon=self.horizon)

    def sizes(self) -> tuple[int, int]:
        return len(self._plant().C), 0

    def solve(self, solver: str | None) -> Solution:
        from rotorwatch.papers.ryu_riccati import solve_fir

        solution = solve_fir(self._plant(), self.gamma, self.epsilon, self.nu)
        if failure := self.failed_condition(solution):
            raise SolverError(f"the Riccati solution is too inexact to show {failure}; give a larger gamma")
        return solution

    def failed_condition(self, solution: Solution) -> str | None:
        return ryu_check.failed_condition(self._plant(), solution)

    def describe(self, solution: Solution) -> list[tuple[str, str]]:
        N, theorem = self.horizon, 4 if self.E else 2 if self.R else 3
        return [
            (
                "Guaranteed",
                f"By Theorem {theorem}{', for every ‖F‖ ≤ 1' if self.E else ''}, each estimate has ‖z − ẑ‖² ≤ "
                f"γ²(Σ‖w‖² + xᵀRx) with γ ≈ {solution.figures['gamma']:.5g}, where the sum covers the {N} samples "
                f"before it, x is the state at the first of them, and R is the "
                f"{'plant' if self.R else 'certificate'}'s. No older sample has any effect.",
            ),
            (
                "Not guaranteed",
                "γ does not bound the energy gain over a whole log, as the windows overlap. Every window starts from "
                "x̂ = 0, so a state far from zero biases the estimate. The Lipschitz constant of a callable, a product "
                "or a power is taken on trust.",
            ),
        ]

    def _on_rows(self, name: str, matrices: Matrices, x: Array) -> Array:
        """G g or H h of every row of x."""
        return self._function(name, matrices).on_rows(x @ matrices[f"W{name}"].T) @ matrices[name.upper()].T

    def run(self, solution: Solution, samples: Samples) -> dict[str, Array]:
        require_even_steps(samples.time)
        matrices, A, C = self._matrices(), solution.certificate["A_hat"], solution.certificate["C_hat"]
        count = len(samples.time)
        steps, estimates = min(self.horizon, count - 1), np.zeros((count, len(A)))
        x = np.zeros((count - steps, len(A)))  # a row for each window
        for step, K in enumerate(solution.gain.reshape(self.horizon, len(A), -1)[:steps]):
            estimates[step] = x[0]  # until a window is full, the first one's own estimates stand in
            innovation = samples.y[step : step + len(x)] - x @ C.T - self._on_rows("h", matrices, x)
            x = x @ A.T + self._on_rows("g", matrices, x) + innovation @ K.T
        estimates[steps:] = x
        return columns("z", estimates @ matrices["L"].T)
