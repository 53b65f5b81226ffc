"""The worked examples and the four link cases of the thesis."""

import numpy as np

from rotorwatch import Unit
from rotorwatch.design.lipschitz import LipschitzPlant, Uncertainty
from rotorwatch.devices.link import LossyLink
from rotorwatch.devices.machines.simulator import Scenario, Simulation, simulate

EYE = np.eye(2)
# Neither example states f, so both take the Lipschitz constants that are printed with Example 5.
_SHARED = {
    "C": np.array([[1.0, 0.0]]),
    "D": np.full((2, 1), 0.01),
    "H": 0.25 * EYE,
    "lipschitz_f": 0.027,
    "lipschitz_g": 0.0423,
    "arrival_probability": 0.8,
    "delay_samples": (0, 1),
}
EXAMPLE_5 = LipschitzPlant(A=np.array([[0.3, 0.1], [0.1, 0.3]]), **_SHARED)
EXAMPLE_6 = LipschitzPlant(
    A=np.array([[0.2, 0.2], [0.3, 0.1]]),
    uncertainty=Uncertainty(M1=0.05 * EYE, N1=0.5 * EYE, M2=np.array([[0.5, 0.5]]), N2=0.5 * EYE),
    **_SHARED,
)

# name: (loss, delay, noise, ramp)
CASES = {
    "loss": (0.2, (0.0, 0.0), False, None),
    "delay": (0.0, (0.01, 0.1), False, None),
    "noise": (0.0, (0.0, 0.0), True, None),
    "all three": (0.2, (0.01, 0.1), True, None),
    "field ramp": (0.2, (0.01, 0.1), False, (3.0, 0.1)),
}


def run_case(unit: Unit, case: str, duration: float = 10.0) -> tuple[Simulation, LossyLink]:
    """A fault just before the log begins throws the machine far from where the filter starts."""
    loss, delay, noise, ramp = CASES[case]
    frames, truth = simulate(unit, Scenario(duration, fault=(0.0, 0.08), ramp=ramp, noise=noise, seed=1))
    return Simulation(frames[1:], {name: values[1:] for name, values in truth.items()}), LossyLink(loss, delay, seed=1)
