"""Theorem 4 of the thesis: y is the first states, and the filter follows ζ = [L I] x to estimate the rest."""

import numpy as np

from rotorwatch.design.lipschitz import Matrices
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError
from rotorwatch.papers.one_sided_filter import integrate
from rotorwatch.papers.one_sided_plant import OneSidedPlant
from rotorwatch.papers.problem import Samples, Solution, columns


def _projection(gain: Array) -> Array:
    return np.hstack([gain, np.eye(len(gain))])


class OneSidedReduced(OneSidedPlant, tag="one-sided-reduced", frozen=True, kw_only=True):
    def arrays(self) -> Matrices:
        given = self.matrices(A="nn", B="nu", C="mn", D="nw", H="zr")
        m, n = given["C"].shape
        if m >= n or not np.array_equal(given["C"], np.eye(m, n)):
            raise InputError("C must be [I 0], with fewer rows than columns; put the measured states first")
        if (width := given["H"].shape[1]) != n - m:
            raise InputError(f"H has {width} columns, but needs {n - m}, one for each state that is not measured")
        return given

    def theorem(self) -> int:
        return 4

    def weights(self, solution: Solution) -> dict[str, Array]:
        return {"P[L I]": solution.certificate["P"] @ _projection(solution.gain)}

    def negative_forms(self, solution: Solution) -> dict[str, Array]:
        given, P, (S,) = self.arrays(), solution.certificate["P"], self.weights(solution).values()
        closed, D, H = S @ given["A"][:, len(self.C) :], given["D"], given["H"]
        slack = 2 * solution.figures["rho"] * np.eye(len(P))
        return {
            "P > 0": -P,
            "the dissipation inequality": closed + closed.T + H.T @ H + slack + self.epsilon * S @ S.T,
            "the bound on μ": D.T @ D / self.epsilon - solution.figures["mu"] ** 2 * np.eye(D.shape[1]),
        }

    def run(self, solution: Solution, samples: Samples) -> dict[str, Array]:
        A, B, phi, m = self.arrays()["A"], self.input_matrix(), self.nonlinearity(), len(self.C)
        L, T = solution.gain, _projection(solution.gain)

        def rate(zeta: Array, signal: Array) -> Array:
            x = np.concatenate([signal[:m], zeta - L @ signal[:m]])
            return T @ (A @ x + phi(x) + B @ signal[m:])

        zeta = integrate(rate, L @ samples.y[0], samples.time, np.hstack([samples.y, samples.u]))
        return columns("x", np.hstack([samples.y, zeta - samples.y @ L.T]))
