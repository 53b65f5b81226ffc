"""Nonlinearities: sums of named terms in a file, or any callable from Python. Nothing in a file is evaluated."""

import math
from collections.abc import Callable
from typing import Annotated, Any

import msgspec
import numpy as np

from rotorwatch.devices.quantities import Array, Finite, Settings
from rotorwatch.errors import InputError
from rotorwatch.files import convert

# name: (the function, the largest size of its slope)
FUNCTIONS: dict[str, tuple[Callable[[Any], Any], float]] = {
    "identity": (lambda x: x, 1),
    "sin": (np.sin, 1),
    "cos": (np.cos, 1),
    "tanh": (np.tanh, 1),
    "atan": (np.arctan, 1),
    "abs": (np.abs, 1),
    "bell": (lambda x: 1 / (1 + x * x), 0.65),
    "square": (np.square, math.inf),
    "cube": (lambda x: x**3, math.inf),
    "cbrt": (np.cbrt, math.inf),
}


class Term(Settings, frozen=True, kw_only=True):
    """Adds scale · Π function(x[state]) to one row, with `of` = [[function, state], …]. Both count from 1."""

    row: int
    of: Annotated[list[tuple[str, int]], msgspec.Meta(min_length=1, max_length=8)]
    scale: Finite = 1.0


class Nonlinearity:
    """`given` is a plant's key `name`: None for zero, a list of terms, or a callable from x to a vector."""

    def __init__(self, name: str, given: Any, rows: int, states: int) -> None:
        self._name, self._rows, self._states = name, rows, states
        self._callable = given if callable(given) else None
        self.terms = [] if given is None or callable(given) else convert(given, list[Term], name)
        if self._callable and np.shape(self._callable(np.zeros(states))) != (rows,):
            raise InputError(f"{name} must turn a vector of {states} states into one of {rows} values")
        for term in self.terms:
            if not (1 <= term.row <= rows and all(1 <= state <= states for _, state in term.of)):
                raise InputError(f"{name}: a term's row must be 1 to {rows}, and its states 1 to {states}")
            if unknown := [function for function, _ in term.of if function not in FUNCTIONS]:
                raise InputError(f"{name}: the function {unknown[0]!r:.40} is unknown; use {', '.join(FUNCTIONS)}")

    def __call__(self, x: Array) -> Array:
        if self._callable:
            return np.asarray(self._callable(x), float)
        values = np.zeros((self._rows, *np.shape(x)[1:]))
        for term in self.terms:
            values[term.row - 1] += term.scale * math.prod(FUNCTIONS[name][0](x[state - 1]) for name, state in term.of)
        return values

    def on_rows(self, x: Array) -> Array:
        """The value at every row of x. Named terms take all rows at once."""
        return np.array([self(row) for row in x]) if self._callable else self(x.T).T

    def slopes(self) -> Array | None:
        """Bounds on the size of each entry of the Jacobian, everywhere; None where none is known."""
        if self._callable or any(len(term.of) > 1 for term in self.terms):
            return None
        bounds = np.zeros((self._rows, self._states))
        for term in self.terms:
            ((name, state),) = term.of
            bounds[term.row - 1, state - 1] += abs(term.scale) * FUNCTIONS[name][1]
        return bounds if np.isfinite(bounds).all() else None

    def lipschitz(self, stated: float | None = None) -> float:
        """The `stated` constant, unless the terms contradict it; without one, that of the terms."""
        name, slopes = self._name, self.slopes()
        if stated is None and slopes is None:
            raise InputError(f"no Lipschitz constant is known for {name}; give lipschitz_{name}")
        known = 0.0 if slopes is None else float(np.linalg.norm(slopes, 2))
        if stated is not None and stated < known * (1 - 1e-12):
            raise InputError(f"lipschitz_{name} is {stated:g}, but the terms of {name} have slopes up to {known:g}")
        return known if stated is None else float(stated)
