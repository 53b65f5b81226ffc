"""The inequalities of the aligned design, written apart from their check in `aligned`.

The slopes θ multiply the angle's error and nothing else. So with p = θ·eδ as further coordinates, a quadratic form is
positive at every corner exactly when it exceeds some form W in (eδ, p) that is. That is one matrix inequality, and a
linear one for each corner.
"""

import math
from itertools import product
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from rotorwatch.design.aligned import ErrorModel, failed_condition, matrix_names, root
from rotorwatch.design.aligned_gain import Local
from rotorwatch.design.lipschitz import CertifiedGain
from rotorwatch.design.solver import at_least, attempt, schur, symmetric
from rotorwatch.devices.quantities import Array

MARGIN = 2e-5
SHORT_GAPS = 3  # longer ones are too rare to be worth a calm gain of their own
KNOTS = (0, 1, 2, 3, 4, 7, 11, 16)  # with the longest, the gaps that a step solves for; the rest are interpolated
GROWTH_PRICE = 100.0
LOW_CELL_WEIGHT = 0.5  # machines spend less time there


class Stride(NamedTuple):
    """How far one step may go."""

    smallest_share: float  # that P may keep of itself, in any direction
    price: float  # of changing P
    damping: float  # on the model's curvature, which is too low away from the best gains


FIRST_STRIDE, LATER_STRIDE = Stride(0.02, 0.003, 1.0), Stride(0.1, 0.005, 2.0)


class Inequalities:
    """The error model in coordinates where a Kalman filter's covariance is I.

    In physical units the states' variances span ten orders of magnitude, which the solvers cannot bridge.
    """

    def __init__(self, model: ErrorModel, rate: float, covariance: Array, solver: str | None) -> None:
        self.model, self._rate, self._solver = model, rate, solver
        low, high = model.corners.min(axis=0), model.corners.max(axis=0)
        self._centre, self._axes = (low + high) / 2, np.diag((high - low) / 2)[high > low]
        self._rescale(covariance)
        gaps = range(len(model.gaps))
        self._knots = [n for n in gaps if n in KNOTS or n == gaps[-1]]
        self._between = np.column_stack([np.interp(gaps, self._knots, row) for row in np.eye(len(self._knots))])

    def _rescale(self, covariance: Array) -> None:
        # The scale is triangular, so the first coordinate is still the angle's error.
        self._scale = np.linalg.cholesky(covariance)
        self._unscale = np.linalg.inv(self._scale)
        self._lifted = []
        for gap in self.model.gaps:
            A, M, C = gap.at_slopes(np.vstack([self._centre, self._centre + self._axes]))
            scaled = (
                self._unscale @ A @ self._scale,
                self._unscale @ M @ self._scale,
                C @ self._scale / self.model.sigma,
            )
            self._lifted.append([np.hstack([X[0], (X[1:, :, 0] - X[0, :, 0]).T]) for X in scaled])

    def _at_corners(self, form: Any, angle: Array, constraints: list[Any], corners: Array) -> Any:
        """`form` less a W. Its coordinates are (e, p, inputs), and `angle` gives the eδ in p from them."""
        points = np.column_stack([np.ones(len(corners)), (corners - self._centre) @ np.linalg.pinv(self._axes)])
        W, size = symmetric(points.shape[1]), self.model.size
        constraints.append(cp.sum(cp.multiply(points @ W, points), axis=1) >= 0)
        pick = np.vstack([angle, np.eye(len(angle))[size : size + len(self._axes)]])
        return form - pick.T @ W @ pick

    def _link(self, before: Any, S: dict[int, Any], laws: Array, constraints: list[Any]) -> None:
        axes = np.eye(self.model.size + len(self._axes))
        error, costs = axes[: self.model.size], [self._lifted[n][0].T @ X @ self._lifted[n][0] for n, X in S.items()]
        for law in np.unique(laws, axis=0):
            form = error.T @ before @ error - sum(share * cost for share, cost in zip(law, costs, strict=True) if share)
            constraints.append(at_least(self._at_corners(form, axes[0], constraints, self.model.corners), MARGIN))

    def step_towards(
        self, schedule: Array, models: dict[tuple[int, int], Local], decay: float, stride: Stride
    ) -> tuple[Array, float] | None:
        """Gains that lower the cost, and by how much, per second, their error decays more slowly than `decay`.

        `models` are those of the cost about `schedule`, for each cell and mood. The cost is not convex in P and
        G = PL, so P moves by a step, and is I again for the next one.
        """
        size, physical = self.model.size, self._scale / self.model.sigma
        P, S, growth = symmetric(size), {n: symmetric(size) for n in self._knots}, cp.Variable(nonneg=True)
        constraints: list[Any] = [at_least(P, stride.smallest_share), cp.trace(P) == size]
        # Each law involves every S before it, which is slow. Those left out here are met in `certify`.
        laws = np.vstack([self.model.laws[:SHORT_GAPS], self.model.laws[-1]]) @ self._between
        self._link((1 - decay / self._rate) * P + growth / self._rate * np.eye(size), S, laws, constraints)
        cost = GROWTH_PRICE * growth + stride.price * cp.sum_squares(P - np.eye(size))
        axes, products = np.eye(size + len(self._axes)), {}
        for ((cell, mood), local), (n, share) in product(models.items(), zip(self._knots, laws[-1], strict=True)):
            if mood == 0 and n >= SHORT_GAPS:
                continue
            _, M, C = self._lifted[n]
            products[cell, mood, n] = G = cp.Variable((size, 2))
            budget = self._at_corners(axes[:size].T @ S[n] @ axes[:size], axes[0], constraints, self.model.cells[cell])
            constraints.append(at_least(schur(budget, [(P @ M - G @ C, P)]), 0))
            change = G - P @ (np.linalg.inv(physical) @ schedule[cell, mood, n])  # of the gain, to first order
            curvature = cp.sum_squares(root(physical.T @ local.left @ physical).T @ change @ root(local.right[n]))
            # Rare gaps hardly count in the mean, yet their gains should not be left to chance.
            weight = max(share, 1e-3) / max(self.model.laws[-1, n], 1e-300) * (1.0 if cell == 0 else LOW_CELL_WEIGHT)
            cost += weight * (cp.trace((physical.T @ local.gradient[n]).T @ change) + stride.damping * curvature)
        if not attempt(cost, constraints, self._solver):
            return None
        found = schedule.copy()
        for index, G in products.items():
            found[index] = physical @ np.linalg.solve(P.value, G.value)
        found = schedule + np.einsum("nk,cmkij->cmnij", self._between, (found - schedule)[:, :, self._knots])
        found[:, 0, SHORT_GAPS:] = found[:, 1, SHORT_GAPS:]
        self._rescale(self._scale @ np.linalg.inv(P.value) @ self._scale.T)
        return found, float(growth.value / np.linalg.eigvalsh(P.value)[0])

    def certify(self, schedule: Array, decay: float) -> CertifiedGain | None:
        """The least μ for these gains, or None if no certificate was found."""
        model, size, lifted = self.model, self.model.size, self.model.size + len(self._axes)
        P, S, mu2 = symmetric(size), [symmetric(size) for _ in self._lifted], cp.Variable()
        # The output is scaled to what P loses in a frame, and the inputs against it, so that the unknowns are near 1.
        share, output, constraints = math.sqrt(decay / self._rate), model.H @ self._scale, [at_least(P, MARGIN)]
        output_size = float(np.linalg.norm(output, 2)) / share
        self._link(P - output.T @ output / output_size**2, dict(enumerate(S)), model.laws, constraints)
        for n, (_, M, C) in enumerate(self._lifted):
            directions, sizes, _ = np.linalg.svd(self._unscale @ model.D[n])
            D = (directions * sizes)[:, sizes > 1e-6 * sizes[0]]
            y, p, w, v = np.split(np.eye(lifted + D.shape[1] + 2), [size, lifted, -2])
            z = np.vstack([y + share * D @ w, p])
            for cell, points in model.cells.items():
                for L in self._unscale @ np.unique(schedule[cell, :, n], axis=0) * model.sigma:
                    after = (M - L @ C) @ z - share * L @ v
                    form = y.T @ S[n] @ y + mu2 * (w.T @ w + v.T @ v) - after.T @ P @ after
                    constraints.append(at_least(self._at_corners(form, z[0], constraints, points), MARGIN))
        # Nothing else bounds the S of a gap that never occurs.
        if not attempt(100 * mu2 + 1e-4 * sum(map(cp.trace, S)), constraints, self._solver):
            return None
        back = self._unscale * output_size
        matrices = [back.T @ X.value @ back for X in (P, *S)]
        certificate = {name: (X + X.T) / 2 for name, X in zip(matrix_names(len(S) - 1), matrices, strict=True)}
        result = CertifiedGain(schedule, 1.001 * math.sqrt(abs(mu2.value)) * output_size / share, certificate)
        return None if failed_condition(model, result) else result
