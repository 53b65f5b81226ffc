"""The example of Ryu, Son and Kwon, against FilterPy's extended Kalman filter."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from rotorwatch import design_plant, load_plant, make_plant
from rotorwatch.errors import NoDesignError
from rotorwatch.files import read_toml
from tests.support.recordings import ROOT

NOMINAL, ROBUST = (ROOT / f"examples/papers/ryu-son-kwon{suffix}.toml" for suffix in ("", "-robust"))
B = np.array([0.5, 1.5])
RUNS, SAMPLES = 20, 500


def advance(x):
    return np.array([0.91 * x[0], np.arctan(-0.07 * x[0] + 0.1 * x[1])])


def measure(x):
    return np.cos(2 * x[1]) + 3 * x[1]


def simulate(x, w, F):
    """(x, y) of equations (43) and (44), a row for each w and F."""
    states, y = [], []
    for noise, uncertainty in zip(w, F, strict=True):
        states.append(x)
        y.append(measure(x) + 2 * uncertainty * x[1] + 0.01 * noise)
        x = advance(x) + 0.4 * uncertainty * x[1] + B * noise
    return np.array(states), np.array(y)


class _Ekf(ExtendedKalmanFilter):
    def predict_x(self, u=0):
        slope = 1 / (1 + (-0.07 * self.x[0] + 0.1 * self.x[1]) ** 2)
        self.F, self.x = np.array([[0.91, 0], [-0.07 * slope, 0.1 * slope]]), advance(self.x)


def ekf(y):
    """x1 before and after each measurement, from the nominal model."""
    kalman, estimates = _Ekf(2, 1), []
    kalman.x, kalman.Q, kalman.R = np.zeros(2), np.outer(B, B), np.array([[0.01**2]])
    for value in y:
        predicted = kalman.x[0]
        kalman.update(value, lambda x: np.array([[0, 3 - 2 * np.sin(2 * x[1])]]), lambda x: np.array([measure(x)]))
        estimates.append((predicted, kalman.x[0]))
        kalman.predict()
    return np.array(estimates).T


def errors(design, F):
    """Those of the FIR predictor, the EKF's prediction and the EKF's update, on the same runs."""
    runs = []
    for w in np.random.default_rng(0).standard_normal((RUNS, SAMPLES)):
        x, y = simulate(np.zeros(2), w, np.full(SAMPLES, F))
        runs.append(x[:, 0] - np.vstack([design.run(np.arange(SAMPLES), y)["z1"], ekf(y)]))
    return np.hstack(runs)


def rows() -> list[tuple[str, str, str, str, str]]:
    """(example, figure, published, reproduced, remark)."""
    nominal, robust = (design_plant(load_plant(path)) for path in (NOMINAL, ROBUST))
    try:
        unsplit = read_toml(ROBUST) | {"G": [[0], [1]], "g": [{"row": 1, "of": [["atan", 1]]}]}
        plain = f"γ = {design_plant(make_plant(**unsplit)).figures['gamma']:.3g}"
    except NoDesignError:
        plain = "no design"
    certain, uncertain = errors(nominal, 0), errors(robust, 1)
    (fir, predicted, updated), means = uncertain.var(axis=1), uncertain.mean(axis=1)
    name, plain_name = "Ryu, Son and Kwon, robust", "Ryu, Son and Kwon, nominal"
    return [
        (
            name,
            "γ",
            "6.3",
            f"{robust.figures['gamma']:.2f}",
            "Not reproduced. The paper gives no R, ε or split into A, G and g, and γ depends on them. This is for "
            f"R = I, a horizon of {robust.plant.horizon} and G = (0, 0.1); G = (0, 1) gives {plain}.",
        ),
        (
            name,
            "FIR error variance, F = 1",
            "0.0015466",
            f"{fir:.3f}",
            f"Not reproduced ({RUNS} runs of {SAMPLES} samples). A predictor hardly sees the latest w, which alone "
            "adds 0.25 at the stated unit variance.",
        ),
        (
            name,
            "EKF error variance, F = 1",
            "0.0040684",
            f"{predicted:.3f}",
            f"Not reproduced. FilterPy's EKF on the nominal model, as a predictor; {updated:.3f} after its update.",
        ),
        (
            name,
            "Mean error of FIR and EKF, F = 1",
            "−0.00027, 0.01438",
            f"{means[0]:.3f}, {means[1]:.3f}",
            "Not reproduced. Here both are biased at F = 1, which neither knows, and the FIR predictor more so.",
        ),
        (plain_name, "γ", "none", f"{nominal.figures['gamma']:.3f}", "Theorem 2, with the same choices."),
        (
            plain_name,
            "Error variance of FIR and EKF, F = 0",
            "none",
            f"{certain[0].var():.3f}, {certain[1].var():.3f}",
            "Both as predictors.",
        ),
    ]
