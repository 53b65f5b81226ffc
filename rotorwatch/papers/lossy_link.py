"""Theorems 5 and 6 of the thesis on a general plant, with filter (4.42)."""

from typing import Annotated, Any, ClassVar

import msgspec
import numpy as np

from rotorwatch.design import lipschitz
from rotorwatch.design.lipschitz import CertifiedGain, LipschitzPlant, Uncertainty
from rotorwatch.devices.quantities import Array, NonNegative, Positive
from rotorwatch.errors import InputError, NoDesignError
from rotorwatch.papers.nonlinearity import Nonlinearity
from rotorwatch.papers.problem import Matrix, Problem, Samples, Solution, columns, require_even_steps


class Theorem5(Problem, tag="theorem5", frozen=True, kw_only=True):
    number: ClassVar[int] = 5

    A: Matrix
    C: Matrix
    D: Matrix
    H: Matrix
    f: Any = None
    g: Any = None
    lipschitz_f: NonNegative | None = None
    lipschitz_g: NonNegative | None = None
    arrival_probability: Annotated[float, msgspec.Meta(gt=0, le=1)]
    delay_samples: tuple[int, int] = (0, 0)
    mu: Positive | None = None

    def _uncertainty(self) -> Uncertainty | None:
        return None

    def _nonlinearities(self) -> tuple[Nonlinearity, Nonlinearity]:
        return Nonlinearity("f", self.f, len(self.A), len(self.A)), Nonlinearity("g", self.g, len(self.C), len(self.A))

    def _plant(self) -> LipschitzPlant:
        matrices, constants = self.matrices(A="nn", C="mn", D="nw", H="zn"), []
        for name, function in zip("fg", self._nonlinearities(), strict=True):
            if function(np.zeros(len(self.A))).any():
                raise InputError(f"the proof needs {name}(0) = 0; write the plant in deviations from its equilibrium")
            constants.append(function.lipschitz(getattr(self, f"lipschitz_{name}")))
        (A, C, D, H), (rho1, rho2) = matrices.values(), constants
        return LipschitzPlant(A, C, D, H, rho1, rho2, self.arrival_probability, self.delay_samples, self._uncertainty())

    def sizes(self) -> tuple[int, int]:
        return len(self._plant().C), 0

    def takes_lost_samples(self) -> bool:
        return True

    def solve(self, solver: str | None) -> Solution:
        from rotorwatch.design.lipschitz_lmi import solve_lipschitz

        result = solve_lipschitz(self._plant(), solver=solver)
        if self.mu and result.mu > self.mu:
            raise NoDesignError(f"the least μ that Theorem {self.number} gives is {result.mu:.3g}; raise mu")
        return Solution(result.gain, {"mu": result.mu}, result.certificate)

    def failed_condition(self, solution: Solution) -> str | None:
        claim = CertifiedGain(solution.gain, max(0.0, solution.figures["mu"]), solution.certificate)
        return lipschitz.failed_condition(self._plant(), claim)

    def describe(self, solution: Solution) -> list[tuple[str, str]]:
        plant = self._plant()
        return [
            (
                "Guaranteed",
                f"The repaired criterion of Theorem {self.number} holds at μ = {solution.figures['mu']:.3g}, for "
                f"ρ1 = {plant.lipschitz_f:g}, ρ2 = {plant.lipschitz_g:g} and independent arrivals with probability "
                f"{self.arrival_probability:g}.",
            ),
            (
                "Not guaranteed",
                "The proof treats the delay as constant. The Lipschitz constant of a callable, a product or a power "
                "is taken on trust.",
            ),
        ]

    def run(self, solution: Solution, samples: Samples) -> dict[str, Array]:
        require_even_steps(samples.time)
        plant, (f, g) = self._plant(), self._nonlinearities()
        estimates = np.zeros((len(samples.time), len(plant.A)))
        for k, y in enumerate(samples.y[:-1]):
            x, arrived = estimates[k], 0 * solution.gain[0] if np.isnan(y).any() else y
            innovation = arrived - self.arrival_probability * (plant.C @ x + g(x))
            estimates[k + 1] = plant.A @ x + f(x) + solution.gain @ innovation
        return columns("x", estimates)


class Theorem6(Theorem5, tag="theorem6", frozen=True, kw_only=True):
    number: ClassVar[int] = 6

    M1: Matrix
    N1: Matrix
    M2: Matrix
    N2: Matrix

    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(**self.matrices(M1="na", N1="bn", M2="mc", N2="dn"))
