"""The thesis's generator as a plant for Theorem 6: an Euler step of (Δω, E′q, E′d) about the operating point."""

import math
from dataclasses import replace
from itertools import product

import msgspec
import numpy as np

from rotorwatch.design.lipschitz import LipschitzPlant, Uncertainty
from rotorwatch.devices.machines.infinite_bus import InfiniteBus
from rotorwatch.devices.machines.unit import Region, Unit, infinite_bus
from rotorwatch.devices.quantities import Array

ARC_SEGMENTS = 32


def reduced_jacobians(plant: InfiniteBus, x: Array, step: float) -> tuple[Array, Array]:
    state, output = plant.jacobians(x)
    return np.eye(3) + step * state[1:, 1:], output[:, 1:]


def lipschitz_constants(plant: InfiniteBus, region: Region, step: float) -> tuple[float, float]:
    """Upper bounds (ρ1, ρ2) on how far the Jacobians stray from the operating point's, anywhere in the region.

    The Jacobians are affine in E′q, E′d and the bus phasor, so the largest norm is at a corner of any polytope that
    holds these. The phasor moves on an arc, which lies between points on it and points slightly further out.
    """
    centre = plant.equilibrium()
    A, C = reduced_jacobians(plant, centre, step)
    outer_voltage = plant.grid.voltage / math.cos(region.angle_rad / ARC_SEGMENTS)
    outer = replace(plant, grid=msgspec.structs.replace(plant.grid, voltage=outer_voltage))
    angles = np.linspace(-region.angle_rad, region.angle_rad, ARC_SEGMENTS + 1)
    sides = (-region.voltage_pu, region.voltage_pu)
    corners = [
        reduced_jacobians(model, centre + np.array([angle, 0, eq, ed]), step)
        for model, angle, eq, ed in product((plant, outer), angles, sides, sides)
    ]
    return (
        max(float(np.linalg.norm(state - A, 2)) for state, _ in corners),
        max(float(np.linalg.norm(output - C, 2)) for _, output in corners),
    )


def generator_plant(unit: Unit) -> LipschitzPlant:
    plant, step, sizes = infinite_bus(unit), 1 / unit.pmu.rate, unit.design
    A, C = reduced_jacobians(plant, plant.equilibrium(), step)
    rho1, rho2 = lipschitz_constants(plant, unit.region, step)
    eye, weight = np.eye(3), sizes.uncertainty_weight * np.eye(3)
    return LipschitzPlant(
        A=A,
        C=C,
        D=np.full((3, 1), sizes.disturbance),
        H=sizes.output_weight * eye,
        lipschitz_f=rho1,
        lipschitz_g=rho2,
        arrival_probability=unit.link.arrival_probability,
        delay_samples=(0, unit.max_delay_frames),
        uncertainty=Uncertainty(
            M1=sizes.state_uncertainty * eye, N1=weight, M2=np.full((1, 3), sizes.output_uncertainty), N2=weight
        ),
    )
