"""What Theorems 1 to 4 of the thesis share: ẋ = A x + φ(x) + B u + D w, y = C x, and the verdict on φ."""

from typing import Any

import numpy as np

from rotorwatch.design.lipschitz import Matrices, is_positive_definite
from rotorwatch.devices.quantities import Array, Finite, Positive
from rotorwatch.errors import NoDesignError
from rotorwatch.papers.nonlinearity import Nonlinearity
from rotorwatch.papers.one_sided_condition import POINTS, proved_constant, sampled_constant
from rotorwatch.papers.problem import Matrix, Problem, Solution


class OneSidedPlant(Problem, frozen=True, kw_only=True):
    A: Matrix
    B: Matrix | None = None
    C: Matrix
    D: Matrix
    H: Matrix
    phi: Any = None
    epsilon: Positive
    mu: Positive | None = None
    max_rho: Finite | None = None
    region: Positive = 10.0

    def arrays(self) -> Matrices:
        """Every matrix, checked."""
        raise NotImplementedError

    def theorem(self) -> int:
        raise NotImplementedError

    def weights(self, solution: Solution) -> dict[str, Array]:
        """By name, the matrices W for which the proof needs the one-sided condition on W·φ."""
        raise NotImplementedError

    def negative_forms(self, solution: Solution) -> dict[str, Array]:
        """By name, the matrices that the proof needs to be negative definite."""
        raise NotImplementedError

    def nonlinearity(self) -> Nonlinearity:
        return Nonlinearity("phi", self.phi, len(self.A), len(self.A))

    def input_matrix(self) -> Array:
        return self.arrays().get("B", np.zeros((len(self.A), 0)))

    def sizes(self) -> tuple[int, int]:
        inputs = self.input_matrix().shape[1]
        self.nonlinearity()
        return len(self.C), inputs

    def _proved(self, solution: Solution) -> float | None:
        bounds = [proved_constant(self.nonlinearity(), weight) for weight in self.weights(solution).values()]
        return None if None in bounds else max(bound or 0.0 for bound in bounds)

    def _sampled(self, solution: Solution) -> float:
        with np.errstate(all="ignore"):
            return max(sampled_constant(self.nonlinearity(), W, self.region) for W in self.weights(solution).values())

    def solve(self, solver: str | None) -> Solution:
        from rotorwatch.papers.one_sided_lmi import Aims, solve_one_sided

        aims = Aims(self.epsilon, self.mu, self.max_rho, getattr(self, "gain_price", 0))
        solution = solve_one_sided(self.arrays(), self.theorem(), aims, self.failed_condition, solver)
        rho, proved = solution.figures["rho"], self._proved(solution)
        if rho < 0 and self._sampled(solution) > rho:
            needs = "A is stable and M1 and M2 are small enough" if self.theorem() == 3 else "(A, C) is detectable"
            raise NoDesignError(
                f"Theorem {self.theorem()} gives ρ = {rho:.3g}, and phi does not meet the one-sided condition with "
                f"a negative ρ; check that {needs}, or lower epsilon or H"
            )
        solution.figures["condition_proved"] = float(proved is not None and proved <= rho)
        if proved is not None:
            solution.figures["rho_phi"] = proved
        return solution

    def failed_condition(self, solution: Solution) -> str | None:
        figures = solution.figures
        if not 0 < figures["mu"] <= (self.mu or np.inf):
            return "0 < μ ≤ mu"
        for name, form in self.negative_forms(solution).items():
            if not is_positive_definite(-form):
                return name
        proved = self._proved(solution)
        if "rho_phi" in figures and (proved is None or not figures["rho_phi"] >= proved * (1 - 1e-9)):
            return "the bound rho_phi"
        if figures["condition_proved"] and (proved is None or proved > figures["rho"]):
            return "the one-sided condition"
        return None

    def describe(self, solution: Solution) -> list[tuple[str, str]]:
        rho, mu, proved = solution.figures["rho"], solution.figures["mu"], self._proved(solution)
        subject = " and ".join(f"{name}·φ" for name in self.weights(solution))
        subject += " (the worse of the two)" if self.theorem() == 3 else ""
        start = "u = 0 and plant and filter start at 0" if self.theorem() == 3 else "the error starts at 0"
        promise = f"‖He‖ ≤ {mu:.4g}·‖w‖ in energy when {start}, and without w the error dies away"
        if self.theorem() == 3:
            promise += " (again for u = 0), for every ‖F(t)‖ ≤ 1"
        if proved is not None and proved <= rho:
            verdict = f"The one-sided condition is proved for all states: {proved:.4g} suffices for {subject}"
            claim = "Guaranteed", f"By Theorem {self.theorem()}, {promise}."
        elif (sampled := self._sampled(solution)) > rho:
            verdict = (
                f"The one-sided condition DOES NOT HOLD: a pair of states within ±{self.region:g} needs "
                f"{sampled:.4g} for {subject}"
            )
            claim = (
                "Guaranteed",
                "Nothing for this φ: neither μ nor convergence. Another epsilon may help.",
            )
        else:
            verdict = (
                f"The one-sided condition is sampled, not proved: {POINTS} pairs of states within ±{self.region:g} "
                f"need up to {sampled:.4g} for {subject}"
            )
            claim = "Conditional", f"Only if the condition holds wherever state and estimate go: {promise}."
        return [
            ("Condition on φ", f"{verdict}, and the design allows ρ = {rho:.4g}."),
            claim,
            (
                "Not guaranteed",
                "Anything about noise on y or about sampling: the proof takes y as continuous and noiseless, and the "
                f"gain has entries up to {np.abs(solution.gain).max():.3g}. ρ is not a constant of φ alone.",
            ),
        ]
