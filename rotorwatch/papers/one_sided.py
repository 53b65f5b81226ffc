"""Theorems 1 to 3 of the thesis, with the filter dx̂/dt = A x̂ + φ(x̂) + B u + L (y − C x̂)."""

import numpy as np

from rotorwatch.design.lipschitz import Matrices, is_positive_definite
from rotorwatch.devices.quantities import Array, NonNegative
from rotorwatch.errors import InputError
from rotorwatch.papers.one_sided_filter import integrate
from rotorwatch.papers.one_sided_plant import OneSidedPlant
from rotorwatch.papers.problem import Matrix, Samples, Solution, columns


class OneSided(OneSidedPlant, tag="one-sided", frozen=True, kw_only=True):
    Q: Matrix | None = None
    gain_price: NonNegative = 0.0
    M1: Matrix | None = None
    N1: Matrix | None = None
    M2: Matrix | None = None
    N2: Matrix | None = None

    def arrays(self) -> Matrices:
        given = self.matrices(A="nn", B="nu", C="mn", D="nw", H="zn", Q="nn", M1="na", N1="bn", M2="mc", N2="dn")
        if 0 < len(missing := [name for name in ("M1", "N1", "M2", "N2") if name not in given]) < 4:
            raise InputError(f"{missing[0]} is missing; give all of M1, N1, M2 and N2, with zeros where none applies")
        if "Q" in given and not (missing and is_positive_definite(given["Q"])):
            raise InputError("Q must be symmetric and positive definite, and cannot be combined with M1")
        if not missing and self.nonlinearity()(np.zeros(len(self.A))).any():
            raise InputError("with uncertainty the proof needs phi(0) = 0; write the plant in deviations")
        return given

    def theorem(self) -> int:
        return 3 if self.M1 else 2 if self.Q or self.gain_price else 1

    def weights(self, solution: Solution) -> dict[str, Array]:
        return {name: solution.certificate[name] for name in (("P", "P2") if self.M1 else ("P",))}

    def negative_forms(self, solution: Solution) -> dict[str, Array]:
        given, L, P = self.arrays(), solution.gain, solution.certificate["P"]
        A, C, D, H = (given[name] for name in "ACDH")
        slack, closed = 2 * solution.figures["rho"] * np.eye(len(A)), P @ (A - L @ C)
        error = H.T @ H + slack + self.epsilon * P @ P
        noise = D.T @ D / self.epsilon - solution.figures["mu"] ** 2 * np.eye(D.shape[1])
        forms = {f"{name} > 0": -weight for name, weight in self.weights(solution).items()}
        if self.Q:
            forms["(A − LC)ᵀP + P(A − LC) < −Q"] = closed + closed.T + given["Q"]
            forms["HᵀH + 2ρI + εP² < Q"] = error - given["Q"]
        if self.M1:
            M1, N1, M2, N2, P2 = given["M1"], given["N1"], given["M2"], given["N2"], solution.certificate["P2"]
            spread = P @ np.hstack([M1, L @ M2])
            error = error + spread @ spread.T
            state = A.T @ P2 + P2 @ A + slack + P2 @ M1 @ M1.T @ P2 + 2 * N1.T @ N1 + N2.T @ N2
            noise = np.block([[state, P2 @ D], [D.T @ P2, noise]])
        return forms | {"the dissipation inequality": closed + closed.T + error, "the bound on μ": noise}

    def run(self, solution: Solution, samples: Samples) -> dict[str, Array]:
        given, B, phi, m = self.arrays(), self.input_matrix(), self.nonlinearity(), len(self.C)

        def rate(x: Array, signal: Array) -> Array:
            return given["A"] @ x + phi(x) + B @ signal[m:] + solution.gain @ (signal[:m] - given["C"] @ x)

        return columns("x", integrate(rate, np.zeros(len(B)), samples.time, np.hstack([samples.y, samples.u])))
