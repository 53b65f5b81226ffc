"""The filters of Basin, Shi, Calderon-Alvarez and Wang. Their theorems give the gain; its level is computed."""

import math
from typing import Literal

import numpy as np

from rotorwatch.design.lipschitz import is_positive_definite, require_shapes
from rotorwatch.devices.quantities import Array, NonNegative, Positive
from rotorwatch.errors import InputError, NoDesignError, SolverError
from rotorwatch.papers.basin_check import TOLERANCE, riccati_residual, worst_case_level
from rotorwatch.papers.basin_gain import integrate_riccati
from rotorwatch.papers.basin_plant import Curve, DelayPlant, Table, gain_curve, integrate
from rotorwatch.papers.problem import Matrix, Problem, Samples, Solution, Vector, columns

MAX_NUMBERS = 110_000  # at up to 33 bytes each, what a design file holds
MARGIN = 1.01  # five times what the grids may differ by
LEVELS = {"level": False, "level_from_rest": True}


class Basin(Problem, tag="basin", frozen=True, kw_only=True):
    A: Matrix | Table
    B: Matrix | Table
    C: Matrix | Table
    D: Matrix | Table
    L: Matrix | Table
    R: Matrix
    delay: Positive
    horizon: Positive
    gamma: Positive
    filter: Literal["theorem1", "theorem2", "conventional"] = "theorem1"
    nominal_history: Vector | None = None
    smoothing: NonNegative = 0.0

    def _curve(self, name: str) -> Curve:
        given = getattr(self, name)
        table = given if isinstance(given, Table) else Table(time=[0, self.horizon], values=[given, given])
        if len(table.time) != len(table.values):
            raise InputError(f"{name} has {len(table.time)} times but {len(table.values)} values")
        if (np.diff(table.time) <= 0).any() or table.time[0] > 0 or table.time[-1] < self.horizon:
            raise InputError(f"the times of {name} must rise, and cover 0 to the horizon, {self.horizon:g}")
        if len({(len(matrix), len(row)) for matrix in table.values for row in matrix}) > 1:
            raise InputError(f"the rows of {name} differ in length or in number")
        return Curve(np.array(table.time, float), np.array(table.values, float))

    def delay_plant(self) -> DelayPlant:
        curves, R = {name: self._curve(name) for name in "ABCDL"}, self.matrices(R="nn")["R"]
        shapes = {"A": "nn", "B": "nw", "C": "mn", "D": "mw", "L": "zn", "R": "nn"}
        require_shapes({name: curve.values[0] for name, curve in curves.items()} | {"R": R}, shapes)
        if not is_positive_definite(R):
            raise InputError("R must be symmetric and positive definite")
        A, B, C, D, L = curves.values()
        return DelayPlant(A, B, C, D, L, R, self.delay, self.horizon)

    def sizes(self) -> tuple[int, int]:
        plant = self.delay_plant()
        knots = np.union1d(plant.B.time, plant.D.time)
        B, D = plant.B(knots), plant.D(knots)
        if np.abs(D @ D.mT - np.eye(D.shape[1])).max() > 1e-6:
            raise InputError("the equations need D·Dᵀ = I; scale y, and C and D with it")
        if np.abs(D @ B.mT).max() > 1e-6 * np.abs(B).max():
            raise InputError("the equations need D·Bᵀ = 0; give the plant and the sensors separate columns of w")
        if self.filter != "theorem2" and (self.nominal_history or self.smoothing):
            raise InputError('nominal_history and smoothing belong to filter = "theorem2" alone')
        if self.filter == "theorem2" and len(self.nominal_history or ()) != len(plant.R):
            raise InputError(f"Theorem 2 needs nominal_history, with {len(plant.R)} values to match the rows of A")
        return D.shape[1], 0

    def _lags(self, steps: int, per_delay: int) -> int:
        return (steps - 1) // per_delay if self.filter == "theorem1" else 0

    def _drift(self, plant: DelayPlant, time: Array) -> Array | None:
        """What multiplies P where the equation has no complementary matrices."""
        if self.filter != "theorem2":
            return None if self.filter == "theorem1" else plant.A(time)
        no_gain, no_y = Curve(plant.C.time, 0 * plant.C.values.mT), Curve(plant.C.time, 0 * plant.C.values[..., 0])
        x = integrate(plant, time, np.array(self.nominal_history, float), no_gain, no_y)
        crossings = np.argwhere((x[:-1] != 0) & (x[:-1] * x[1:] <= 0))
        if len(crossings) and not self.smoothing:
            k, state = crossings[0]
            raise NoDesignError(
                f"Theorem 2's Ψ is unbounded: it divides by x{state + 1} of the nominal motion, which crosses zero "
                f"near time {time[k + 1]:.2g}; set smoothing, or use theorem1"
            )
        square = x * x + self.smoothing**2
        psi = np.divide(Curve(time, x)(time - self.delay) * x, square, out=0 * x, where=square > 0)
        return np.asarray(plant.A(time) * psi[:, None, :])

    def solve(self, solver: str | None) -> Solution:
        plant, (measurements, _) = self.delay_plant(), self.sizes()
        states, per_delay = len(plant.R), math.ceil(self.delay / plant.longest_step())
        room = MAX_NUMBERS - sum(curve.values.size * 2 + curve.time.size for curve in plant[:5])
        coarse, escapes = None, []
        while True:
            steps = math.ceil(self.horizon * per_delay / self.delay - 1e-9)
            lags = self._lags(steps, per_delay)
            if (steps + 1) * (2 + states * (measurements + states * (lags + 1))) > room:
                break
            time = plant.grid(per_delay)
            drift = self._drift(plant, time)
            P = integrate_riccati(plant, time, self.gamma, lags, drift)
            per_delay *= 2
            if len(P) < len(time):
                # A step too long for a stiff equation overflows too, but within a few steps or at a time that moves.
                escapes.append(time[len(P)])
                coarse = None
                if len(P) > 100 and len(escapes) > 2 and np.ptp(escapes[-3:]) < 0.03 * escapes[-1]:
                    raise NoDesignError(
                        f"P(t) grows without bound near time {escapes[-1]:.2g}; raise gamma or shorten the horizon"
                    )
                continue
            K = Curve(time, P[:, 0] @ plant.C(time).mT)
            settled = coarse is not None and np.abs(coarse(time) - K.values).max() <= TOLERANCE * np.abs(K.values).max()
            if settled and riccati_residual(plant, time, self.gamma, P, drift) <= TOLERANCE:
                figures = {name: MARGIN * worst_case_level(plant, K, rest) for name, rest in LEVELS.items()}
                if not all(map(math.isfinite, figures.values())):
                    raise SolverError("the worst-case gain overflows or does not settle; shorten the horizon")
                certificate = {"time": time[:, None], "P": P.reshape(len(time), -1)}
                return Solution(K.values.reshape(len(time), -1), figures, certificate)
            coarse = K
        overflow = f", and overflowed near time {escapes[-1]:.2g}" if escapes and coarse is None else ""
        raise SolverError(
            f"P(t) did not settle on any grid that fits a design file{overflow}. "
            "Try a shorter horizon, coarser tables, or a larger gamma, R or smoothing"
        )

    def failed_condition(self, solution: Solution) -> str | None:
        plant = self.delay_plant()
        K, states = gain_curve(solution.gain, solution.certificate, len(plant.R)), len(plant.R)
        time, step = K.time, K.time[1]
        if not self.horizon / MAX_NUMBERS <= step <= plant.longest_step() * (1 + 1e-9):
            return "the bound on the step"
        grid = plant.grid(per_delay := round(self.delay / step))
        if grid.shape != time.shape or not np.allclose(grid, time, rtol=1e-12, atol=0):
            return "the even grid over the horizon"
        P = solution.certificate["P"].reshape(len(time), self._lags(len(time) - 1, per_delay) + 1, states, states)
        for name, found, expected in (
            ("P(0) = R⁻¹", P[0, 0], np.linalg.inv(plant.R)),
            ("K = P·Cᵀ", K.values, P[:, 0] @ plant.C(time).mT),
        ):
            if found.shape != expected.shape or not np.abs(found - expected).max() <= 1e-9 * np.abs(expected).max():
                return name
        if not riccati_residual(plant, time, self.gamma, P, self._drift(plant, time)) <= TOLERANCE:
            return "the equation for P(t)"
        if solution.figures.keys() != LEVELS.keys():
            return "the list of figures"
        for name, rest in LEVELS.items():
            if not MARGIN * (1 - 1e-4) * worst_case_level(plant, K, rest) <= solution.figures[name] < math.inf:
                return f"worst-case gain ≤ {name}"
        return None

    def describe(self, solution: Solution) -> list[tuple[str, str]]:
        level, from_rest = (solution.figures[name] for name in LEVELS)
        verdict = "is met in this sense" if level <= self.gamma else "only shapes the gain, and is NOT certified"
        return [
            (
                "Guaranteed",
                f"From time 0 to {self.horizon:g}, ‖z − ẑ‖² ≤ level² (‖w‖² + x(0)ᵀRx(0) + ∫φᵀRφ) with level = "
                f"{level:.4g}, or {from_rest:.4g} if the plant starts at rest. These are worst-case gains computed "
                f"on two grids that agree, plus 1 %. gamma = {self.gamma:g} {verdict}.",
            ),
            (
                "Not guaranteed",
                "The paper's own bound, which leaves out x(0). Stability, or anything after the horizon. Another "
                "delay, model errors, or the error of sampling y.",
            ),
        ]

    def run(self, solution: Solution, samples: Samples) -> dict[str, Array]:
        if samples.time[0] != 0 or samples.time[-1] > self.horizon * (1 + 1e-9):
            raise InputError(
                f"the gain is a function of time, so the log must start at 0 and end by the horizon, {self.horizon:g}; "
                f"it runs from {samples.time[0]:.13g} to {samples.time[-1]:.13g}"
            )
        plant = self.delay_plant()
        K = gain_curve(solution.gain, solution.certificate, len(plant.R))
        rate = np.abs(np.linalg.eigvals(K.values @ plant.C(K.time))).max()
        fine = plant.grid(round(self.delay / K.time[1]) * int(np.clip(50 * rate * K.time[1], 4, 32)))
        time = np.union1d(fine[fine < samples.time[-1]], samples.time)
        x = integrate(plant, time, np.zeros(len(plant.R)), K, Curve(samples.time, samples.y))
        x = x[np.searchsorted(time, samples.time)]
        return columns("x", x) | columns("z", np.einsum("kzn,kn->kz", plant.L(samples.time), x))
