"""Types and checks shared by the settings of devices."""

from typing import Annotated

import msgspec
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# The outer limits keep infinities, and values that would overflow a matrix exponential, out of the models.
Positive = Annotated[float, msgspec.Meta(ge=1e-6, le=1e6)]
NonNegative = Annotated[float, msgspec.Meta(ge=0, le=1e6)]
Finite = Annotated[float, msgspec.Meta(ge=-1e6, le=1e6)]


class Settings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A table of a settings file. An unknown key is an error, since it is usually a misspelt one."""

    def require_descending(self, *names: str, strictly: bool = True) -> None:
        for larger, smaller in zip(names, names[1:], strict=False):  # noqa: RUF007
            high, low = getattr(self, larger), getattr(self, smaller)
            if high < low or (strictly and high == low):
                relation = "greater than" if strictly else "at least"
                raise ValueError(f"{larger} = {high:g} must be {relation} {smaller} = {low:g}; check the data sheet")

    def require_within(self, name: str, low: float, high: float, meaning: str) -> None:
        value = getattr(self, name)
        if not low <= value <= high:
            raise ValueError(f"{name} = {value:g} must be between {low:g} and {high:g} ({meaning})")


def wrap_degrees(angle: Array) -> Array:
    return (angle + 180.0) % 360.0 - 180.0


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def steady_covariance(A: Array, noise: Array) -> Array:
    """Σ Aᵏ noise Aᵏᵀ over 65,536 steps, by doubling; not finite if A is unstable."""
    with np.errstate(all="ignore"):
        for _ in range(16):
            noise, A = noise + A @ noise @ A.T, A @ A
    return noise
