"""The aligned design: among the gains that can be certified, one that is nearly as accurate as a Kalman filter."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from rotorwatch.design.aligned import ErrorModel, failed_condition, matrix_names
from rotorwatch.design.aligned_gain import Shortfall, kalman
from rotorwatch.design.lipschitz import CertifiedGain, is_positive_definite
from rotorwatch.design.solver import at_least, best_margin, schur, solve, symmetric
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import NoDesignError, SolverError

MARGIN = 1e-3
MAX_TRACE = 1e4  # of P ⪰ I; a certificate more lopsided than this, after scaling, would be of no use
REFINEMENTS = 3
# What each refinement pays for changing P, and for a larger H2 bound, which keeps it off the edge of stability.
STEP_PRICE, BOUND_PRICE = 0.01, 0.02
WHY_NOT = (
    "no constant gain can be certified over this region on this link; "
    "shrink [region], raise link.arrival_probability or pmu.rate, or lower link.mean_burst_frames"
)


def _fewest_columns(inputs: Array) -> Array:
    """The inequalities see an input matrix D only through D Dᵀ."""
    directions, sizes, _ = np.linalg.svd(inputs, full_matrices=False)
    return np.asarray((directions * sizes)[:, sizes > 1e-9 * sizes[0]])


def _root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(values.clip(0)))


class ScaledProblem:
    """The error model in coordinates where the Kalman covariance at the region's centre is I.

    In physical units the states' variances span ten orders of magnitude, which the solvers cannot bridge.
    """

    def __init__(self, unit: Unit, solver: str | None) -> None:
        self.model, self.solver = ErrorModel(unit), solver
        model, region = self.model, unit.region
        centre = complex(sum(region.id), sum(region.iq)) / 2, complex(sum(region.ed2), sum(region.eq2)) / 2
        try:
            self.scale = np.linalg.cholesky(kalman(model, model.at(*centre, 0.0))[1])
            self.shortfall = Shortfall(model)
        except (np.linalg.LinAlgError, ValueError):
            raise NoDesignError("the rotor angle cannot be observed at the centre of [region]; move it") from None
        self.unscale = np.linalg.inv(self.scale)
        self.predictions = [self.unscale @ A @ self.scale for A in model.predictions]
        self.corrections = [(self.unscale @ M @ self.scale, C @ self.scale / model.sigma) for M, C in model.corrections]
        self.output_size = float(np.linalg.norm(model.H @ self.scale, 2))
        output = model.H @ self.scale / self.output_size
        self.output_cost = output.T @ output
        self.unknowns = {name: symmetric(model.size) for name in matrix_names(unit.link)}

    def _link_inequalities(self, T: Any) -> list[Any]:
        X = self.unknowns
        return [
            X["S" + state] - p * X["R"] - (1 - p) * T
            for state, least in self.model.arrival.items()
            for p in sorted({least, 1.0})
        ]

    def gains(self) -> Iterator[Array]:
        """Gains that can be certified: first the one with the least H2 bound, then more accurate ones.

        That bound is for the worst corner of the region, and is far from the error that is met in it. The true error
        is not convex in P and G = PL, so it is lowered in steps, each of which keeps the inequalities.
        """
        model, X, size = self.model, self.unknowns, self.model.size
        P, G, Z = X["P"], cp.Variable((size, 2)), symmetric(2)
        decays = [X["P" + state] - A.T @ X["S" + state] @ A for state in model.arrival for A in self.predictions]
        others = [schur(X["R"], [(P @ M - G @ C, P)]) for M, C in self.corrections]
        others += self._link_inequalities(X["P" + model.state_after_loss])
        constraints = [at_least(matrix - self.output_cost, MARGIN) for matrix in decays]
        constraints += [at_least(matrix, MARGIN) for matrix in others] + [at_least(schur(Z, [(G, P)]), 0)]

        def margin(solver: str) -> float | None:
            bounds = [at_least(X["P" + state], 1) for state in model.arrival]
            return best_margin(decays + others, [*bounds, cp.trace(P) <= MAX_TRACE], solver)

        def answer() -> Array | None:
            return np.linalg.solve(P.value, G.value) if is_positive_definite(P.value) else None

        noise = self.unscale @ model.noise
        bound = cp.trace(noise.T @ X["S"] @ noise) + model.arrival[""] * cp.trace(Z)
        L = solve(bound, constraints, answer, self.solver, WHY_NOT, margin)
        least_bound, physical = bound.value, self.scale / model.sigma
        yield physical @ L
        with suppress(NoDesignError, SolverError, np.linalg.LinAlgError):
            for _ in range(REFINEMENTS):
                local, whiten = self.shortfall(physical @ L), np.linalg.inv(np.linalg.cholesky(P.value))
                if not np.isfinite(local.value):  # a narrow region can leave out the usual loads
                    return
                change = physical @ np.linalg.inv(P.value) @ (G - P @ L)  # of the gain, to first order
                cost = cp.trace(local.gradient.T @ change) + BOUND_PRICE * bound / least_bound
                cost += cp.sum_squares(_root(local.left).T @ change @ _root(local.right))
                cost += STEP_PRICE * cp.sum_squares(whiten @ P @ whiten.T - np.eye(size))
                L = solve(cost, constraints, answer, self.solver or "clarabel", WHY_NOT)
                yield physical @ L

    def certify(self, gain: Array) -> CertifiedGain:
        """The least μ for this gain."""
        model, X, mu2, L = self.model, self.unknowns, cp.Variable(), self.unscale @ gain * self.model.sigma
        D, B = _fewest_columns(self.unscale @ model.D), _fewest_columns(self.unscale @ model.B)

        def slack(before: Any, step: Array, inputs: Array, after: Any) -> Any:
            both, zero = np.hstack([step, inputs]), np.zeros_like(inputs)
            return cp.bmat([[before, zero], [zero.T, mu2 * np.eye(inputs.shape[1])]]) - both.T @ after @ both

        matrices = [slack(X["R"], M - L @ C, -L, X["P"]) for M, C in self.corrections]
        matrices += [slack(X["T"], np.eye(model.size), B, X["P" + model.state_after_loss])]
        for state in model.arrival:
            matrices += [slack(X["P" + state] - self.output_cost, A, D, X["S" + state]) for A in self.predictions]
        matrices += [*self._link_inequalities(X["T"]), X["P"]]

        def answer() -> CertifiedGain | None:
            back = self.unscale * self.output_size
            certificate = {name: back.T @ matrix.value @ back for name, matrix in X.items()}
            result = CertifiedGain(gain, math.sqrt(abs(mu2.value)) * self.output_size, certificate)
            return None if failed_condition(model, result) else result

        # On a perfect link nothing else bounds T.
        cost = mu2 + 1e-6 * cp.trace(X["T"])
        return solve(cost, [at_least(matrix, MARGIN) for matrix in matrices], answer, self.solver, WHY_NOT)


def design_aligned(unit: Unit, solver: str | None) -> tuple[CertifiedGain, dict[str, float]]:
    problem, levels = ScaledProblem(unit, solver), []
    candidates = [(np.nan_to_num(problem.shortfall(gain).value, nan=1e300), gain) for gain in problem.gains()]
    for shortfall, gain in sorted(candidates, key=lambda candidate: candidate[0]):
        with suppress(NoDesignError, SolverError):
            result = problem.certify(gain)
            if result.mu <= (unit.design.mu or math.inf):
                return result, {"mu": result.mu, "error_vs_kalman": math.sqrt(shortfall)}
            levels.append(result.mu)
    if levels:
        raise NoDesignError(
            f"the least μ of the gains found is {min(levels):.3g}; raise design.mu from {unit.design.mu:g}"
        )
    raise SolverError("the solver's gain fails the recheck. A design may exist: try a smaller [region]")
