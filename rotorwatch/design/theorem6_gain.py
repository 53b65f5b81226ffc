"""Choosing among the gains that Theorem 6 certifies for the generator.

The theorem does not see the rotor angle, and its own optimum takes damping out of the swing mode: on the whole
machine that gain does worse than none. So the gain is aimed at the whole machine's error, and then shortened until
the theorem certifies it at the required μ.
"""

import math

import numpy as np
from scipy.linalg import expm, solve_discrete_lyapunov
from scipy.optimize import minimize

from rotorwatch.design.lipschitz import CertifiedGain
from rotorwatch.design.lipschitz_lmi import solve_lipschitz
from rotorwatch.design.theorem6 import generator_plant
from rotorwatch.devices.machines.unit import Unit, infinite_bus
from rotorwatch.devices.quantities import Array, spectral_radius
from rotorwatch.errors import NoDesignError, SolverError

BISECTIONS = 7
DEFAULT_MU_ALLOWANCE = 2.5  # times the least μ, where the unit file sets no limit


class WholeMachine:
    """The running filter's error in all four states, linearised at the operating point."""

    def __init__(self, unit: Unit) -> None:
        plant, self.arrival = infinite_bus(unit), unit.link.arrival_probability
        jacobian, self.C = plant.jacobians(plant.equilibrium())
        self.F = expm(jacobian / unit.pmu.rate)
        if spectral_radius(self.F) > 1 - 1e-9:
            raise NoDesignError("the swing mode is undamped, and Theorem 6's filter relies on its decay; check D")
        self.noise = np.outer([0, 1, 1, 1], [0, 1, 1, 1]).astype(float)
        self.unfiltered = solve_discrete_lyapunov(self.F, self.noise)

    def variance_ratios(self, gain: Array) -> Array:
        """Each state's error variance over its variance with L = 0."""
        injection = np.append(0, gain)[:, None] @ self.C
        closed = self.F - self.arrival * injection
        if spectral_radius(closed) >= 1:
            return np.full(4, 1e12)
        dropouts = self.arrival * (1 - self.arrival) * injection @ self.unfiltered @ injection.T
        return np.asarray(np.diag(solve_discrete_lyapunov(closed, self.noise + dropouts)) / np.diag(self.unfiltered))


def design_theorem6(unit: Unit, solver: str | None) -> tuple[CertifiedGain, dict[str, float]]:
    plant = generator_plant(unit)
    least = solve_lipschitz(plant, solver=solver)
    limit = unit.design.mu or DEFAULT_MU_ALLOWANCE * least.mu
    if least.mu > limit:
        raise NoDesignError(f"the least μ that Theorem 6 gives is {least.mu:.3g}; raise design.mu from {limit:g}")

    def certified(gain: Array) -> CertifiedGain | None:
        try:
            result = solve_lipschitz(plant, gain, solver or "clarabel")
        except (NoDesignError, SolverError):
            return None
        return result if result.mu <= limit else None

    machine = WholeMachine(unit)
    aim = minimize(lambda gain: machine.variance_ratios(gain).mean(), np.zeros(3), method="Nelder-Mead").x[:, None]
    # The path to the aim starts at L = 0 if the theorem allows that, and at its own optimum if not.
    best = certified(np.zeros((3, 1))) or least
    for _ in range(BISECTIONS):
        middle = (best.gain + aim) / 2
        if result := certified(middle):
            best = result
        else:
            aim = middle
    angle_ratio = machine.variance_ratios(best.gain)[0]
    if angle_ratio >= 1e12:
        raise NoDesignError("the certified gains make the four-state filter unstable; raise design.mu")
    figures = {"rho1": plant.lipschitz_f, "rho2": plant.lipschitz_g, "angle_error_vs_no_gain": math.sqrt(angle_ratio)}
    return best, {"mu": best.mu, "least_mu": least.mu, **figures}
