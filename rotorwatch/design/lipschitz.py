"""The plant of the thesis's Theorems 5 and 6, and the check of their certificates, in NumPy alone.

    x⁺ = (A + M1 F N1) x + f(x) + D w        y = γ [(C + M2 F N2) x + g(x)]        z = H e        ‖F‖ ≤ 1
    x̂⁺ = A x̂ + f(x̂) + L [y(k − τ) − γ̄ (C x̂ + g(x̂))]

The inequalities are (4.37) and (4.72) with the corrections listed in docs/method.md.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError

Matrices = dict[str, Array]


@dataclass(frozen=True)
class Uncertainty:
    """ΔA = M1 F N1 and ΔC = M2 F N2."""

    M1: Array
    N1: Array
    M2: Array
    N2: Array


class Weights(NamedTuple):
    """How often each term is counted once the proof has split the cross products with 2aᵀb ≤ aᵀa + bᵀb."""

    error: int  # (A − γ̄LC)e in V1
    f_and_w: int  # Δf and Dw in V1
    gain: int  # the other terms of V1
    state: int  # Ax in V4 and V5
    state_f_and_w: int  # f and Dw in V4 and V5


THEOREM_5 = Weights(error=6, f_and_w=7, gain=8, state=1, state_f_and_w=2)
THEOREM_6 = Weights(error=8, f_and_w=9, gain=10, state=2, state_f_and_w=3)


@dataclass(frozen=True)
class LipschitzPlant:
    """f(0) = g(0) = 0, with Lipschitz constants `lipschitz_f` (ρ1) and `lipschitz_g` (ρ2); delays are in samples.

    With an `uncertainty` Theorem 6 applies, and without one Theorem 5.
    """

    A: Array
    C: Array
    D: Array
    H: Array
    lipschitz_f: float
    lipschitz_g: float
    arrival_probability: float
    delay_samples: tuple[int, int] = (0, 0)
    uncertainty: Uncertainty | None = None

    def __post_init__(self) -> None:
        matrices = {"A": self.A, "C": self.C, "D": self.D, "H": self.H}
        shapes = {"A": "nn", "C": "mn", "D": "nw", "H": "zn"}
        if self.uncertainty:
            matrices |= vars(self.uncertainty)
            shapes |= {"M1": "na", "N1": "bn", "M2": "mc", "N2": "dn"}
        require_shapes(matrices, shapes)
        if not 0 < self.arrival_probability <= 1:
            raise InputError("arrival_probability must be above 0 and at most 1")
        if not (0 <= self.lipschitz_f < np.inf and 0 <= self.lipschitz_g < np.inf):
            raise InputError("lipschitz_f and lipschitz_g must be finite and not negative")
        if not 0 <= self.delay_samples[0] <= self.delay_samples[1]:
            raise InputError("delay_samples must be (least, most), from 0 up")

    @property
    def weights(self) -> Weights:
        return THEOREM_6 if self.uncertainty else THEOREM_5


class CertifiedGain(NamedTuple):
    """A gain L, the level μ at which the theorem's criterion holds for it, and the matrices that show so."""

    gain: Array
    mu: float
    certificate: Matrices


def require_shapes(matrices: Matrices, shapes: dict[str, str]) -> None:
    """Each shape is two letters, rows and columns; a letter stands for the same size throughout."""
    sizes: dict[str, tuple[int, str]] = {}
    for name, letters in shapes.items():
        matrix = matrices[name]
        if not isinstance(matrix, np.ndarray) or matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
            raise InputError(f"{name} must be a two-dimensional array of finite numbers")
        for letter, size, axis in zip(letters, matrix.shape, ("rows", "columns"), strict=True):
            expected, source = sizes.setdefault(letter, (size, f"the {axis} of {name}"))
            if size != expected:
                raise InputError(f"{name} has {size} {axis}, but needs {expected} to match {source}")


def is_positive_definite(matrix: Array) -> bool:
    """Judged after scaling to a unit diagonal, with room for rounding, so that units of measure play no part."""
    diagonal = np.diag(matrix)
    if not np.isfinite(matrix).all() or (diagonal <= 0).any():
        return False
    scaled = matrix / np.sqrt(np.outer(diagonal, diagonal))
    return bool(np.allclose(scaled, scaled.T, atol=1e-9, rtol=0) and np.linalg.eigvalsh(scaled)[0] > 1e-11)


def dissipation(plant: LipschitzPlant, result: CertifiedGain) -> Array:
    """The quadratic form in (e, x, x(k − τ), w) that bounds E{ΔV + zᵀz − μ²wᵀw}; it has to be negative."""
    A, C, D, H, L = plant.A, plant.C, plant.D, plant.H, result.gain
    P1, P2, P3, Q = (result.certificate[name] for name in ("P1", "P2", "P3", "Q"))
    eta, p, k, U = result.certificate["eta"].item(), plant.arrival_probability, plant.weights, plant.uncertainty
    eye, zero = np.eye(len(A)), np.zeros_like(A)
    f2, g2 = eta * plant.lipschitz_f**2 * eye, plant.lipschitz_g**2 * (1 if U else k.gain) * eye
    closed, injected = A - p * L @ C, C.T @ L.T @ P1 @ L @ C

    def growth(X: Array, P: Array, linear: int, nonlinear: int) -> Array:
        return np.asarray(X.T @ (linear * P + P @ np.linalg.solve(nonlinear * (eta * eye - P), P)) @ X + nonlinear * f2)

    spread = 1 + plant.delay_samples[1] - plant.delay_samples[0]
    ee = H.T @ H + spread * Q - P1 + growth(closed, P1, k.error, k.f_and_w) + p**2 * g2
    xx = growth(A, P2, k.state, k.state_f_and_w) - P2 + p**2 * (g2 + (k.gain if U else k.gain - 1) * injected)
    dd = growth(A, P3, k.state, k.state_f_and_w) - P3 + p * (g2 + k.gain * injected)
    ww = D.T @ ((k.f_and_w if U else k.f_and_w - 1) * P1 + k.state_f_and_w * (P2 + P3)) @ D
    ew, xw, dw = closed.T @ P1 @ D, A.T @ P2 @ D, A.T @ P3 @ D
    if U:
        e1, e2, e3, e4 = result.certificate["epsilon"][0]
        xx = xx + (10 * e2 + 4 * e3) * U.N1.T @ U.N1
        dd = dd + 4 * e4 * U.N1.T @ U.N1 + 10 * p * e1 * U.N2.T @ U.N2
    else:  # Theorem 5 keeps this cross product, and so counts its two terms once less
        xw = xw + p * C.T @ L.T @ P1 @ D
    ww = ww - result.mu**2 * np.eye(D.shape[1])
    return np.block([[ee, zero, zero, ew], [zero, xx, zero, xw], [zero, zero, dd, dw], [ew.T, xw.T, dw.T, ww]])


def failed_condition(plant: LipschitzPlant, result: CertifiedGain) -> str | None:
    """The first condition of the theorem that does not hold, or None if the certificate is good."""
    L, matrices, U = result.gain, result.certificate, plant.uncertainty
    conditions = {"Q > 0": matrices["Q"]}
    for name in ("P1", "P2", "P3"):
        conditions[f"{name} > 0"] = matrices[name]
        conditions[f"{name} < ηI"] = matrices["eta"].item() * np.eye(len(L)) - matrices[name]
    conditions["the bound on LᵀP1L"] = np.eye(L.shape[1]) - (10 if U else 1) * L.T @ matrices["P1"] @ L
    if U:
        pairs = ((L @ U.M2, "P1"), (U.M1, "P1"), (U.M1, "P2"), (U.M1, "P3"))
        for i, ((M, name), epsilon) in enumerate(zip(pairs, matrices["epsilon"][0], strict=True), 1):
            conditions[f"the bound on ε{i}"] = epsilon * np.eye(M.shape[1]) - M.T @ matrices[name] @ M
    for name, matrix in conditions.items():
        if not is_positive_definite(matrix):
            return name
    return None if is_positive_definite(-dissipation(plant, result)) else "the dissipation inequality"
