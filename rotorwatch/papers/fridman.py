"""Fridman, Shaked and Xie's H∞ filter for a polytope of continuous-time plants with delayed states."""

import math
from functools import lru_cache
from typing import Annotated

import msgspec
import numpy as np
from scipy.linalg import expm

from rotorwatch.design.lipschitz import Matrices
from rotorwatch.devices.quantities import Array, Positive, Settings
from rotorwatch.errors import InputError, NoDesignError
from rotorwatch.papers import fridman_check
from rotorwatch.papers.fridman_check import DIRECT, THEOREM_1, THEOREM_2, Delay, DelayPlant
from rotorwatch.papers.problem import Matrix, Problem, Samples, Solution, Vector, columns

SHAPES = {"A0": "nn", "A1": "nn", "A2": "nn", "B": "nw", "C": "mn", "D21": "mw", "L": "zn", "D": "zw"}


class Vertex(Settings, frozen=True, kw_only=True):
    """The matrices that replace the plant's at one corner of the polytope."""

    A0: Matrix | None = None
    A1: Matrix | None = None
    A2: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None
    D21: Matrix | None = None
    L: Matrix | None = None
    D: Matrix | None = None


class FridmanShakedXie(Problem, tag="fridman-shaked-xie", frozen=True, kw_only=True):
    A0: Matrix | None = None
    A1: Matrix | None = None
    A2: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None
    D21: Matrix | None = None
    L: Matrix | None = None
    D: Matrix | None = None
    vertices: Annotated[list[Vertex], msgspec.Meta(max_length=64)] = msgspec.field(default_factory=list)
    delay_rates: Vector
    max_delays: Vector | None = None
    epsilon: Vector | None = None
    gamma: Positive | None = None

    def _vertices(self) -> list[Matrices]:
        vertices: list[Matrices] = []
        for index, vertex in enumerate(self.vertices or [Vertex()], 1):
            own = {name: rows for name in SHAPES if (rows := getattr(vertex, name)) is not None}
            try:
                found = msgspec.structs.replace(self, **own).matrices(**SHAPES)
                if missing := [name for name in SHAPES if name not in found and name not in ("A2", "D")]:
                    raise InputError(f"{missing[0]} is missing")
                found.setdefault("D", np.zeros((len(found["L"]), found["B"].shape[1])))
                for name in SHAPES if vertices else ():
                    if np.shape(found.get(name, 0)) != np.shape(vertices[0].get(name, 0)):
                        raise InputError(f"{name} must be given as at vertex 1, and with the same size")
            except InputError as error:
                raise InputError(f"vertex {index}: {error}" if self.vertices else str(error)) from None
            vertices.append(found)
        return vertices

    def delay_plant(self) -> DelayPlant:
        vertices = self._vertices()
        count = 2 if "A2" in vertices[0] else 1
        for key in ("delay_rates", "max_delays", "epsilon"):
            if (values := getattr(self, key)) is not None and len(values) != count:
                raise InputError(f"{key} needs one number for {'each of A1 and A2' if count == 2 else 'A1'}")
        if min(self.delay_rates) < 0 or min(self.max_delays or [1]) <= 0:
            raise InputError("delay_rates must not be negative, and max_delays must be above 0")
        if self.max_delays is None and self.epsilon:
            raise InputError("epsilon selects Theorem 1, which needs max_delays")
        if self.max_delays is None and max(self.delay_rates) >= 1:
            raise InputError("Theorem 2 needs delay_rates below 1; for faster delays give max_delays")
        if self.epsilon and any(self.delay_rates):
            raise InputError("Theorem 1 holds for constant delays only; for delay_rates above 0 leave out epsilon")
        criterion = THEOREM_1 if self.epsilon else DIRECT if self.max_delays else THEOREM_2
        keys = zip(self.delay_rates, self.max_delays or [math.inf] * count, self.epsilon or [-1] * count, strict=True)
        return DelayPlant(criterion, vertices, [Delay(i, *values) for i, values in enumerate(keys, 1)])

    def sizes(self) -> tuple[int, int]:
        return len(self.delay_plant().vertices[0]["C"]), 0

    def solve(self, solver: str | None) -> Solution:
        from rotorwatch.papers.fridman_lmi import solve_delayed

        solution = solve_delayed(plant := self.delay_plant(), solver)
        if self.gamma and (least := solution.figures["gamma"]) > self.gamma:
            raise NoDesignError(f"the least γ that {plant.criterion} gives is {least:.6g}; raise gamma")
        return solution

    def failed_condition(self, solution: Solution) -> str | None:
        if self.gamma and solution.figures["gamma"] > self.gamma:
            return "γ ≤ gamma"
        return fridman_check.failed_condition(self.delay_plant(), solution)

    def describe(self, solution: Solution) -> list[tuple[str, str]]:
        plant, limits = self.delay_plant(), []
        for i, rate, most, _ in plant.delays:
            length = f"τ{i} ≤ {most:g}" if self.max_delays else f"τ{i} of any length"
            speed = f"with dτ{i}/dt ≤ {rate:g}" if rate < 1 else "varying at any rate"
            limits.append(f"a constant {length}" if self.epsilon else f"{length} {speed}")
        # Rounded up, as it is a bound.
        unit = 10.0 ** (math.floor(math.log10(solution.figures["gamma"])) - 3)
        return [
            (
                "Guaranteed",
                f"By {plant.criterion}, ‖z − ẑ‖₂ ≤ {math.ceil(solution.figures['gamma'] / unit) * unit:.4g} ‖w‖₂ from "
                f"rest, for every fixed plant in the polytope and {' and '.join(limits)}.",
            ),
            (
                "Not guaranteed",
                f"{'Delays or parameters' if self.epsilon else 'Parameters'} that change with time, the error's peak, "
                "and a start away from rest. The bound is for a continuous y; a log is interpolated linearly, and "
                "what that misses is not covered.",
            ),
        ]

    def run(self, solution: Solution, samples: Samples) -> dict[str, Array]:
        Af, Cf, Df = (solution.certificate[name] for name in ("Af", "Cf", "Df"))
        (n, m), y = solution.gain.shape, samples.y

        @lru_cache(maxsize=1024)
        def transition(step: float) -> Array:
            """Exact for a y that is linear between samples, however stiff Af is. It acts on (x̂, y, y's change)."""
            generator = np.zeros((n + 2 * m, n + 2 * m))
            generator[:n, : n + m] = step * np.hstack([Af, solution.gain])
            generator[n : n + m, n + m :] = np.eye(m)
            return np.asarray(expm(generator)[:n])

        states = np.zeros((len(y), n))
        for k, step in enumerate(np.diff(samples.time)):
            states[k + 1] = transition(step) @ np.concatenate([states[k], y[k], y[k + 1] - y[k]])
        return columns("z", states @ Cf.T + y @ Df.T)
