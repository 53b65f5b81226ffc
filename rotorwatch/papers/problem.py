"""What every method is given and what it gives back."""

from typing import Annotated, NamedTuple

import msgspec
import numpy as np

from rotorwatch.design.lipschitz import Matrices, require_shapes
from rotorwatch.devices.quantities import Array, Settings
from rotorwatch.errors import InputError

MAX_SIZE = 30

Number = Annotated[float, msgspec.Meta(ge=-1e12, le=1e12)]
Vector = Annotated[list[Number], msgspec.Meta(min_length=1, max_length=MAX_SIZE)]
Matrix = Annotated[list[Vector], msgspec.Meta(min_length=1, max_length=MAX_SIZE)]


class Solution(NamedTuple):
    """`certificate` has the matrices that the check needs, and any that the filter needs besides `gain`."""

    gain: Array
    figures: dict[str, float]
    certificate: Matrices


class Samples(NamedTuple):
    """A log, with a row for each instant: `time` rises, and only a method that says so is given NaN in `y`."""

    time: Array
    y: Array
    u: Array


class Problem(Settings, tag_field="method", frozen=True, kw_only=True):
    """A plant file. Each method is a subclass, whose tag is its name and whose fields are its keys."""

    name: str = ""

    def matrices(self, **shapes: str) -> Matrices:
        """These fields as arrays, leaving out those that are None. Each shape is two letters, as in A="nn"."""
        given = {name: rows for name in shapes if (rows := getattr(self, name)) is not None}
        for name, rows in given.items():
            if len(set(map(len, rows))) > 1:
                raise InputError(f"the rows of {name} differ in length")
        arrays = {name: np.array(rows, float) for name, rows in given.items()}
        require_shapes(arrays, {name: shapes[name] for name in arrays})
        return arrays

    def sizes(self) -> tuple[int, int]:
        """How many measurements y and known inputs u a log must have. Raises InputError if the plant is malformed."""
        raise NotImplementedError

    def takes_lost_samples(self) -> bool:
        return False

    def solve(self, solver: str | None) -> Solution:
        """Raises NoDesignError naming the condition, or SolverError. Only this may import cvxpy."""
        raise NotImplementedError

    def failed_condition(self, solution: Solution) -> str | None:
        """The first condition that does not hold for the gain and every figure claimed, or None."""
        raise NotImplementedError

    def describe(self, solution: Solution) -> list[tuple[str, str]]:
        """(heading, text): what is guaranteed, and what is not."""
        raise NotImplementedError

    def run(self, solution: Solution, samples: Samples) -> dict[str, Array]:
        """The estimates by column name (x1, x2, … or z1, …), with a value for each sample."""
        raise NotImplementedError


def columns(letter: str, values: Array) -> dict[str, Array]:
    return {f"{letter}{index}": column for index, column in enumerate(values.T, 1)}


def require_even_steps(time: Array) -> None:
    """A discrete-time filter counts rows, so a missing one would silently shift all that follow."""
    steps = np.diff(time)
    if len(steps) and (uneven := np.abs(steps - np.median(steps)) > 0.25 * np.median(steps)).any():
        raise InputError(f"the step changes after time {time[uneven.argmax()]:.13g}; give one row for each sample")
