"""Every machine model, from its unit file to its estimates."""

import functools
import tomllib
from unittest import mock

import numpy as np
import pytest

from rotorwatch import Unit, design_filter, load_design, save_design
from rotorwatch.design import aligned_search
from rotorwatch.devices.frames import EFD_IN
from rotorwatch.devices.machines.simulator import Scenario, simulate
from rotorwatch.devices.machines.windings import Windings
from rotorwatch.files import convert
from rotorwatch.runtime.findings.plausibility import contradictions
from tests.support.recordings import ROOT, replay, rmse

HYDRO = tomllib.loads((ROOT / "examples/hydro-unit.toml").read_text())
SHARED = {key: HYDRO["machine"][key] for key in ("rated_mva", "rated_kv", "frequency_hz", "H", "ra", "xd1")} | {"D": 2}
MACHINES = {
    "gensal": HYDRO["machine"],
    "gensae": HYDRO["machine"],
    "genroe": HYDRO["machine"] | {"xd": 1.9, "xq": 1.8, "xq1": 0.5, "Tq10": 0.7},
    "two-axis": SHARED | {"xd": 1.8, "xq": 1.7, "xq1": 0.55, "Td10": 8, "Tq10": 0.4},
    "classical": SHARED,
}


def unit_of(model, **pmu):
    return convert(
        HYDRO | {"machine": MACHINES[model] | {"model": model}, "pmu": {"rate": 50, **pmu}}, Unit, model
    ).with_defaults()


@functools.cache
def design_of(model, **pmu):
    with mock.patch.object(aligned_search, "STEPS", 2):  # further steps only polish the gains
        return design_filter(unit_of(model, **pmu))


@pytest.mark.parametrize("model", MACHINES)
def test_the_matrices_and_the_winding_equations_are_the_same_machine(model):
    machine, random = unit_of(model).machine, np.random.default_rng(0)
    (A, B, C), windings = machine.state_space(), Windings(machine)
    x, current = np.zeros(8), complex(*random.uniform(-1, 1, 2))
    x[list(machine.states)] = random.uniform(0.8, 1.2, len(machine.states))
    flux = complex(*C @ x) + machine.saliency * current.imag
    saturated, moving = machine.saturation(abs(flux)) * flux, [0, 1, 3, 4, 5, 6]
    u = [(flux * current.conjugate()).real, current.real, current.imag, saturated.imag, saturated.real]
    efd = x[machine.states[-1]] + machine.field_saturation(x[3]) * x[3]
    assert (A @ x + B @ u)[moving] == pytest.approx(windings.derivative(x[moving], current, x[2], efd))


def test_both_saturation_curves_pass_through_their_two_points():
    for curve in (unit_of("gensal").machine.field_saturation, unit_of("gensae").machine.saturation):
        assert [curve(1.0), curve(1.2)] == pytest.approx([0.12, 0.42])


@pytest.mark.parametrize(
    "model", [pytest.param(model, marks=[pytest.mark.slow] * (model in ("genroe", "genrou"))) for model in MACHINES]
)
def test_each_model_gets_a_design_that_tracks_a_fault(model, tmp_path):
    unit = unit_of(model)
    save_design(design_of(model), tmp_path / "d.json")
    design = load_design(tmp_path / "d.json")
    frames, truth = simulate(unit, Scenario(duration=4, fault=(0.51, 0.08), ramp=(2, 0.05), noise=False))
    rows = replay(design, frames)
    errors = rmse(rows, truth, 50)
    assert errors["delta_deg"] < 0.02 and errors["speed_pu"] < 2e-5 and errors["efd_pu"] < 0.03
    assert rows["in_region"][:25].all() and not rows["reason"].any() and not contradictions(unit, frames)


def test_a_measured_field_voltage_sharpens_the_fluxes_even_with_an_offset():
    blind, informed = design_of("gensal"), design_of("gensal", field_voltage=True)
    frames, truth = simulate(informed.unit, Scenario(duration=5, ramp=(2.5, 0.5)))
    frames[:, EFD_IN] += 0.3
    frames[150:153, EFD_IN] = np.nan
    without, with_field = (rmse(replay(design, frames), truth, 50) for design in (blind, informed))
    assert with_field["eq1_pu"] < without["eq1_pu"] and with_field["efd_pu"] < 0.7 * without["efd_pu"]
    frames[:, EFD_IN] = np.nan
    assert "efd_pu is missing" in contradictions(informed.unit, frames)[0]
