"""Measured gains ‖z‖/‖w‖ on the nonlinear plants, to hold against each certified μ.

White noise is far from the worst case, so the runs also use sinusoids of random frequency and direction.
"""

import math
from collections.abc import Callable

import numpy as np

from rotorwatch import Unit
from rotorwatch.design.lipschitz import LipschitzPlant
from rotorwatch.design.theorem6 import generator_plant
from rotorwatch.devices.frames import frame_table
from rotorwatch.devices.link import LossyLink
from rotorwatch.devices.machines.models import EFD, TM, discretise
from rotorwatch.devices.machines.unit import infinite_bus, pmu_bases
from rotorwatch.devices.machines.windings import Windings
from rotorwatch.devices.quantities import Array, wrap_degrees
from rotorwatch.runtime.engine.core import FilterDesign
from tests.support.recordings import replay

Nonlinearity = Callable[[Array], Array]


def disturbance(random: np.random.Generator, run: int, steps: int, channels: int) -> Array:
    if run % 4 == 0:
        return random.standard_normal((steps, channels))
    frequency = math.pi * 10 ** random.uniform(-2.5, 0)
    phases = frequency * np.arange(steps)[:, None] + random.uniform(0, math.tau, channels)
    return np.sin(phases) * random.standard_normal(channels) ** 3


def lipschitz_gain(plant: LipschitzPlant, L: Array, f: Nonlinearity, g: Nonlinearity, runs: int) -> float:
    """The largest gain of filter (4.42), under loss, a delay that changes every step, and random uncertainty."""
    random, p, U, worst = np.random.default_rng(0), plant.arrival_probability, plant.uncertainty, 0.0

    def uncertain(M: Array, N: Array) -> Array:
        F = random.standard_normal((M.shape[1], N.shape[0]))
        return M @ F @ N / np.linalg.norm(F, 2)

    for run in range(runs):
        w = disturbance(random, run, 200, plant.D.shape[1])
        w /= max(1, np.abs(w).max() / 2)
        history, estimate, energy = [np.zeros(len(L))] * (plant.delay_samples[1] + 1), np.zeros(len(L)), 0.0
        for push in w:
            x, old = history[-1], history[-1 - random.integers(plant.delay_samples[0], plant.delay_samples[1] + 1)]
            y = (random.random() < p) * ((plant.C + (uncertain(U.M2, U.N2) if U else 0)) @ old + g(old))
            estimate = plant.A @ estimate + f(estimate) + L @ (y - p * (plant.C @ estimate + g(estimate)))
            history.append((plant.A + (uncertain(U.M1, U.N1) if U else 0)) @ x + f(x) + plant.D @ push)
            energy += np.sum((plant.H @ (history[-1] - estimate)) ** 2)
        worst = max(worst, math.sqrt(energy / np.sum(w**2)))
    return worst


def example_gain(plant: LipschitzPlant, L: Array, runs: int) -> float:
    return lipschitz_gain(plant, L, lambda x: plant.lipschitz_f * np.sin(x), lambda x: 0.01 * np.sin(x[:1]), runs)


def euler_generator_gain(unit: Unit, L: Array, runs: int) -> float:
    """The three-state Euler model that Theorem 6 certifies, with the rotor angle at its operating value."""
    machine, plant = infinite_bus(unit), generator_plant(unit)
    centre = machine.equilibrium()

    def f(x: Array) -> Array:
        return x + machine.derivative(centre + np.append(0, x))[1:] / unit.pmu.rate - plant.A @ x

    def g(x: Array) -> Array:
        return machine.power(centre + np.append(0, x)) - machine.inputs.tm - plant.C @ x

    return lipschitz_gain(plant, L, f, g, runs)


def aligned_gain(design: FilterDesign, runs: int, steps: int = 400) -> float:
    """The largest gain of the running filter on a sampled GENROU, at random loads, through the design's link.

    Only the noise that is put in counts as input. The certificate counts each frame's drive error twice, and the
    error only at the frames that arrive, so this is the stricter test.
    """
    unit, random, worst = design.unit, np.random.default_rng(0), 0.0
    machine, noise, rate = unit.machine, unit.noise, unit.pmu.rate
    (F, gamma0, gamma1, C), windings = discretise(machine, 1 / rate), Windings(machine)

    def drive(flux: complex, current: complex) -> Array:
        saturated = machine.saturation(abs(flux)) * flux
        return np.array([(flux * current.conjugate()).real, current.real, current.imag, saturated.imag, saturated.real])

    for run in range(runs):
        load = complex(random.uniform(0.2, 1.0), -random.uniform(0, 0.4))
        (delta, speed, eq1, psi_kd, ed1, psi_kq), tm, efd = windings.steady_state(1, load)
        x, current = np.array([delta, speed, tm, eq1, psi_kd, ed1, psi_kq, efd]), load * 1j * np.exp(-1j * delta)
        w = disturbance(random, run, steps, 6) * (np.arange(steps) > 10)[:, None]
        w *= 0.1 / np.abs(w).max()  # small enough that the wandering Efd keeps the machine in the region
        states, phasors, energy, u = [], [], 0.0, drive(complex(*C @ x), current)
        for push in w:
            ahead = F @ x + gamma0 @ u
            ahead[[TM, EFD]] += push[:2] * [noise.tm_walk, noise.efd_walk] / math.sqrt(rate)
            for _ in range(3):  # the next drive depends, weakly, on the next state
                x = ahead + gamma1 @ u
                u = drive(complex(*C @ x), current)
            flux = complex(*C @ x) + noise.voltage * complex(*push[2:4])
            sensed = current + noise.drive * complex(*push[4:])
            energy += np.sum(push[:4] ** 2) + np.sum(((drive(flux, sensed) - u) / noise.drive) ** 2)
            outside = windings.impedance + 1j * (unit.transformer.x if unit.transformer else 0)
            phasors.append(np.array([flux - outside * sensed, sensed]) * np.exp(1j * x[0]) / 1j * pmu_bases(unit))
            states.append(x)
        (voltages, currents), truth = np.array(phasors).T, np.array(states)
        frames = frame_table(
            time=np.arange(steps) / rate,
            v_mag_kv=np.abs(voltages),
            v_ang_deg=np.angle(voltages, deg=True),
            i_mag_a=np.abs(currents),
            i_ang_deg=np.angle(currents, deg=True),
        )
        arrives = [True]
        for draw in random.random(steps - 1):
            arrives.append(draw < (unit.link.arrival_probability if arrives[-1] else unit.link.after_loss_probability))
        rows = replay(design, frames[arrives], link=LossyLink(0, (0, unit.link.max_delay_s), seed=run))
        truth = truth[np.rint(rows["time"] * rate).astype(int)]
        z = wrap_degrees(rows["delta_deg"] - np.degrees(truth[:, 0])), 1e3 * (rows["speed_pu"] - 1 - truth[:, 1])
        worst = max(worst, math.sqrt(np.sum(np.square(z)) / energy))
    return worst
