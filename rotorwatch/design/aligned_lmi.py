"""The aligned design: the gain with the least H2 bound over the region, then the least μ for that gain."""

import math
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_discrete_are

from rotorwatch.design.aligned import ErrorModel, failed_condition
from rotorwatch.design.lipschitz import CertifiedGain, is_positive_definite
from rotorwatch.design.solver import at_least, best_margin, schur, solve, symmetric
from rotorwatch.devices.machines import IQ
from rotorwatch.devices.quantities import Array
from rotorwatch.devices.unit import Unit
from rotorwatch.errors import NoDesignError, SolverError

MARGIN = 1e-3
MAX_TRACE = 1e4  # of P ⪰ I; a certificate more lopsided than this, after scaling, would be of no use
WHY_NOT = (
    "no constant gain can be certified over this region on this link; "
    "shrink [region], or raise link.arrival_probability or pmu.rate"
)


def _fewest_columns(inputs: Array) -> Array:
    """The inequalities see an input matrix D only through D Dᵀ."""
    directions, sizes, _ = np.linalg.svd(inputs, full_matrices=False)
    return np.asarray((directions * sizes)[:, sizes > 1e-9 * sizes[0]])


class ScaledProblem:
    """The error model in coordinates where the Kalman covariance at the region's centre is I.

    In physical units the states' variances span ten orders of magnitude, which the solvers cannot bridge.
    """

    def __init__(self, unit: Unit) -> None:
        self.model = ErrorModel(unit)
        model, region = self.model, unit.region
        held = (model.sampled.gamma0 + model.sampled.gamma1)[:, : IQ + 1] * unit.noise.drive
        noise = np.hstack([held, model.walks])
        centre = complex(sum(region.id), sum(region.iq)) / 2, complex(sum(region.ed2), sum(region.eq2)) / 2
        A, M, C = model.at(*centre, 0.0)
        try:
            process = noise @ noise.T + 1e-12 * np.eye(self.model.size)
            covariance = solve_discrete_are((A @ M).T, C.T, process, model.sigma**2 * np.eye(2))
            self.scale = np.linalg.cholesky(covariance)
        except (np.linalg.LinAlgError, ValueError):
            raise NoDesignError("the rotor angle cannot be observed at the centre of [region]; move it") from None
        self.unscale = np.linalg.inv(self.scale)
        self.noise = self.unscale @ noise
        self.predictions = [self.unscale @ A @ self.scale for A in model.predictions]
        self.corrections = [(self.unscale @ M @ self.scale, C @ self.scale / model.sigma) for M, C in model.corrections]
        self.output_size = float(np.linalg.norm(model.H @ self.scale, 2))
        output = model.H @ self.scale / self.output_size
        self.output_cost = output.T @ output

    def least_h2_gain(self, solver: str | None) -> Array:
        P, S, G, Z = (
            symmetric(self.model.size),
            symmetric(self.model.size),
            cp.Variable((self.model.size, 2)),
            symmetric(2),
        )
        probabilities = self.model.arrival_probabilities
        predictions = [P - A.T @ S @ A for A in self.predictions]
        corrections = [
            schur(S - (1 - p) * P, [(math.sqrt(p) * (P @ M - G @ C), P)])
            for (M, C), p in product(self.corrections, probabilities)
        ]
        constraints = [at_least(schur(Z, [(G, P)]), 0)]
        constraints += [at_least(matrix - self.output_cost, MARGIN) for matrix in predictions]
        constraints += [at_least(matrix, MARGIN) for matrix in corrections]

        def margin(solver: str) -> float | None:
            return best_margin(predictions + corrections, [at_least(P, 1), cp.trace(P) <= MAX_TRACE], solver)

        def answer() -> Array | None:
            return np.linalg.solve(P.value, G.value) if is_positive_definite(P.value) else None

        cost = cp.trace(self.noise.T @ S @ self.noise) + probabilities[0] * cp.trace(Z)
        return solve(cost, constraints, answer, solver, WHY_NOT, margin)

    def certify(self, L: Array, solver: str | None) -> CertifiedGain:
        model = self.model
        P, S, mu2 = symmetric(self.model.size), symmetric(self.model.size), cp.Variable()
        D, B = _fewest_columns(self.unscale @ model.D), _fewest_columns(self.unscale @ model.B)

        def budget(storage: Any, inputs: int) -> Any:
            zero = np.zeros((self.model.size, inputs))
            return cp.bmat([[storage, zero], [zero.T, mu2 * np.eye(inputs)]])

        constraints = [at_least(P, MARGIN)]
        for A in self.predictions:
            step = np.hstack([A, D])
            constraints.append(at_least(budget(P - self.output_cost, D.shape[1]) - step.T @ S @ step, MARGIN))
        for (M, C), p in product(self.corrections, model.arrival_probabilities):
            arrived = np.hstack([M - L @ C, -L])
            expected = arrived.T @ P @ arrived
            if p < 1:
                arrived, lost = np.hstack([arrived, 0 * B]), np.hstack([np.eye(self.model.size), 0 * L, B])
                expected = p * arrived.T @ P @ arrived + (1 - p) * lost.T @ P @ lost
            constraints.append(at_least(budget(S, expected.shape[0] - self.model.size) - expected, MARGIN))

        def answer() -> CertifiedGain | None:
            back = self.unscale * self.output_size
            result = CertifiedGain(
                gain=self.scale @ L / model.sigma,
                mu=math.sqrt(abs(mu2.value)) * self.output_size,
                certificate={"P": back.T @ P.value @ back, "S": back.T @ S.value @ back},
            )
            return None if failed_condition(model, result) else result

        return solve(mu2, constraints, answer, solver, WHY_NOT)


def design_aligned(unit: Unit, solver: str | None) -> tuple[CertifiedGain, dict[str, float]]:
    problem = ScaledProblem(unit)
    gain = problem.least_h2_gain(solver)
    try:
        result = problem.certify(gain, solver)
    except NoDesignError:
        raise SolverError("the solver's gain fails the recheck. A design may exist: try a smaller [region]") from None
    if unit.design.mu and result.mu > unit.design.mu:
        raise NoDesignError(f"the gain is certified at μ = {result.mu:.3g}; raise design.mu from {unit.design.mu:g}")
    return result, {"mu": result.mu}
