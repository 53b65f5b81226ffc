"""Xu and Van Dooren's Theorem 3.1 and its corollary. A subscript d marks the value at t − τ.

    ẋ = A x + Ad x_d + G g(x, x_d) + B w + M1 p        p = F(t) (N1 x + N2 x_d), with ‖F‖ ≤ 1
    y = C x + Cd x_d + H h(x, x_d) + D w + M2 p
    z = E x + Ed x_d + M3 p

The filter is the plant without w and p, corrected by L (y − ŷ).
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from rotorwatch.design.lipschitz import Matrices, is_positive_definite, require_shapes
from rotorwatch.devices.quantities import Array, Positive
from rotorwatch.errors import InputError, NoDesignError
from rotorwatch.papers.nonlinearity import Nonlinearity
from rotorwatch.papers.problem import Matrix, Problem, Samples, Solution, columns

SHAPES = {
    **{"A": "nn", "Ad": "nn", "B": "nw", "C": "mn", "Cd": "mn", "D": "mw", "E": "zn", "Ed": "zn"},
    **{"M1": "nk", "M2": "mk", "M3": "zk", "N1": "jn", "N2": "jn"},
    **{"G": "ng", "S1g": "an", "S2g": "bn", "H": "mh", "S1h": "cn", "S2h": "dn"},
}


class XuVanDooren(Problem, tag="xu-van-dooren", frozen=True, kw_only=True):
    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    E: Matrix
    tau: Positive
    Ad: Matrix | None = None
    Cd: Matrix | None = None
    Ed: Matrix | None = None
    M1: Matrix | None = None
    M2: Matrix | None = None
    M3: Matrix | None = None
    N1: Matrix | None = None
    N2: Matrix | None = None
    G: Matrix | None = None
    g: Any = None
    S1g: Matrix | None = None
    S2g: Matrix | None = None
    H: Matrix | None = None
    h: Any = None
    S1h: Matrix | None = None
    S2h: Matrix | None = None
    gamma: Positive | None = None

    def plant(self) -> Matrices:
        """Every matrix of SHAPES. One that was left out is zero, or empty if nothing gives its size."""
        given = self.matrices(**SHAPES)
        size = {letter: n for name in given for letter, n in zip(SHAPES[name], given[name].shape, strict=True)}
        if ("k" in size) != ("j" in size):
            raise InputError("an uncertainty needs one of M1, M2 and M3, and one of N1 and N2")
        plant = {name: np.zeros([size.get(letter, 0) for letter in shape]) for name, shape in SHAPES.items()} | given
        for name, entry in ("gG", "hH"):
            bounds = f"S1{name}", f"S2{name}"
            stated = any(bound in given for bound in bounds)
            if (entry in given) != (getattr(self, name) is not None) or (stated and entry not in given):
                raise InputError(f"give both {entry} and {name}, or neither of them and no {' or '.join(bounds)}")
            if entry not in given:
                continue
            function = self._function(name, plant[entry])
            if name == "g" and function(np.zeros(2 * size["n"])).any():
                raise InputError("the proof needs g(0, 0) = 0; write the plant in deviations from its equilibrium")
            slopes = function.slopes()
            if not stated:
                if slopes is None:
                    raise InputError(f"no Lipschitz bound is known for {name}; give {' and '.join(bounds)}")
                # KᵀK is at most the diagonal matrix of its row sums.
                halves = np.split(np.sqrt((slopes.T @ slopes).sum(axis=1) / 2), 2)
                plant.update(zip(bounds, map(np.diag, halves), strict=True))
            elif slopes is not None and not _covers(plant[bounds[0]], plant[bounds[1]], slopes):
                raise InputError(
                    f"{' and '.join(bounds)} cannot be shown to bound the terms of {name}; "
                    "enlarge them, or leave both out to have them derived"
                )
        return plant

    def _function(self, name: str, entry: Array) -> Nonlinearity:
        return Nonlinearity(name, getattr(self, name), entry.shape[1], 2 * len(self.A))

    def sizes(self) -> tuple[int, int]:
        return len(self.plant()["C"]), 0

    def solve(self, solver: str | None) -> Solution:
        from rotorwatch.papers.xu_van_dooren_lmi import least_gamma

        solution = least_gamma(self.plant(), self.failed_condition, solver)
        if self.gamma and (least := solution.figures["gamma"]) > self.gamma:
            raise NoDesignError(f"the least γ that Theorem 3.1 gives is {least:.5g}; raise gamma")
        return solution

    def failed_condition(self, solution: Solution) -> str | None:
        """Γ < 0 in the proof of Lemma 1, for the pair (x, x − x̂)."""
        m, L, certificate, gamma = self.plant(), solution.gain, solution.certificate, solution.figures["gamma"]
        names = ("P1", "P2", "Q1", "Q2")
        require_shapes(m | certificate | {"L": L}, {"A": "nn", "C": "mn", "L": "nm"} | dict.fromkeys(names, "nn"))
        ((e1, e2, e3),) = certificate["epsilon"]
        psi = e3 * np.eye(m["M3"].shape[1]) - m["M3"].T @ m["M3"]
        if not (gamma > 0 and solution.figures["l2_gain"] >= math.sqrt(gamma) * (1 - 1e-12)):
            return "l2_gain ≥ √γ > 0"
        if not (e1 > 0 and e2 > 0 and e3 > 0):
            return "ε > 0"
        if psi.size and not is_positive_definite(psi):
            return "M3ᵀM3 < ε3 I"
        for name in names:
            if not is_positive_definite(certificate[name]):
                return f"{name} > 0"

        P, Q = block_diag(certificate["P1"], certificate["P2"]), block_diag(certificate["Q1"], certificate["Q2"])
        A, Ad = (block_diag(m[a], m[a] - L @ m[c]) for a, c in (("A", "C"), ("Ad", "Cd")))
        B, M = (P @ np.vstack([m[b], m[b] - L @ m[d]]) for b, d in (("B", "D"), ("M1", "M2")))
        G = P @ block_diag(m["G"], np.hstack([m["G"], -L @ m["H"]]))
        S1, S2 = (block_diag(m[f"{S}g"], np.vstack([m[f"{S}g"], m[f"{S}h"]])) for S in ("S1", "S2"))
        N = np.hstack([m["N1"], 0 * m["N1"], m["N2"], 0 * m["N2"]])
        E = np.hstack([0 * m["E"], m["E"], 0 * m["Ed"], m["Ed"]])
        now = A.T @ P + P @ A + Q + 2 * e2 * S1.T @ S1 + M @ M.T / e1 + G @ G.T / e2 + B @ B.T / gamma
        form = np.block([[now, P @ Ad], [Ad.T @ P, 2 * e2 * S2.T @ S2 - Q]]) + (e1 + e3) * N.T @ N
        form += E.T @ E + E.T @ m["M3"] @ np.linalg.solve(psi, m["M3"].T @ E)
        return None if is_positive_definite(-form) else "the dissipation inequality"

    def describe(self, solution: Solution) -> list[tuple[str, str]]:
        m = self.plant()
        trusted = [name for name, entry in ("gG", "hH") if self._function(name, m[entry]).slopes() is None]
        return [
            (
                "Guaranteed",
                "In continuous time the error is asymptotically stable, and with plant and filter starting from a zero "
                f"history ∫‖z − ẑ‖² ≤ γ ∫‖w‖², where γ ≈ {solution.figures['gamma']:.5g}; the ratio of the norms is at "
                f"most √γ ≈ {solution.figures['l2_gain']:.5g}. This holds for every ‖F(t)‖ ≤ 1, and for any constant "
                "delay that the filter shares with the plant.",
            ),
            (
                "Not guaranteed",
                f"A delay that varies or differs from tau = {self.tau:g}, the transient from a nonzero history, and "
                "the error from joining a log's samples by straight lines."
                + (f" The Lipschitz bounds of {' and '.join(trusted)} are taken on trust." if trusted else ""),
            ),
        ]

    def run(self, solution: Solution, samples: Samples) -> dict[str, Array]:
        from rotorwatch.papers.xu_van_dooren_integration import integrate

        m, L = self.plant(), solution.gain
        g, h = self._function("g", m["G"]), self._function("h", m["H"])
        linear, G, LH = np.hstack([m["A"] - L @ m["C"], m["Ad"] - L @ m["Cd"]]), m["G"], L @ m["H"]
        forcing = samples.y @ L.T
        size = (np.abs(forcing).max() + np.abs(LH @ h(np.zeros(2 * len(L)))).max()) / np.linalg.norm(linear, 2)
        pairs = integrate(lambda v: linear @ v + G @ g(v) - LH @ h(v), samples.time, forcing, self.tau, size or 1.0)
        return columns("z", pairs @ np.hstack([m["E"], m["Ed"]]).T) | columns("x", pairs[:, : len(L)])


def _covers(S1: Array, S2: Array, slopes: Array) -> bool:
    """Sufficient for ‖J v‖² ≤ 2‖S v‖², with S = diag(S1, S2), whenever |J| ≤ `slopes` entry by entry."""
    S = block_diag(S1, S2)
    inverse = np.linalg.pinv(S)
    unseen = slopes @ np.abs(np.eye(S.shape[1]) - inverse @ S)
    return bool(unseen.max() <= 1e-12 * slopes.max() and np.linalg.norm(slopes @ np.abs(inverse), 2) ** 2 <= 2 + 1e-12)
