"""GENTPF, GENTPJ and GENQEC: against worked values and published equations, and through a fault."""

import cmath
import functools
import math

import numpy as np
import pytest
from msgspec.structs import replace

from rotorwatch import design_filter, load_design, load_unit
from rotorwatch.devices.frames import I_ANG, TIME, Frame
from rotorwatch.devices.machines.air_gap_windings import AirGapWindings
from rotorwatch.devices.machines.bench import Bench, Event
from rotorwatch.devices.machines.plant import Plant
from rotorwatch.devices.machines.unit import DATA_SHEET, Tolerance
from rotorwatch.devices.quantities import wrap_degrees
from rotorwatch.replay.smoother import smoothed
from tests.support.calibration_cases import data_sheet
from tests.support.outages import run
from tests.support.planning_machines import AIR_GAP_MODELS, HYDRO, STEAM, planning_unit
from tests.support.recordings import ROOT, replay
from tests.support.stability_cases import ALARMS, events_of
from tests.support.steady_gain import uncertified

PLANNING = ROOT / "tests/data/planning"
# Machine A's load angle and Efd at its load flow, worked from the published equations with PSS/E's usual curve.
WORKED = {
    "genrou": ("plant.dyr", 42.42, 2.098),
    "gentpf": ("gentpj.dyd", 42.62, 2.076),
    "gentpj": ("gentpj.dyr", 41.87, 2.114),
    "genqec": ("genqec.dyr", 42.50, 2.221),
}
LOAD_FLOW = Bench(duration=0.3, noise=False, voltage_pu=1.02, power_pu=250 / 320, reactive_pu=60 / 320)
SHAPES = {
    "round": STEAM,
    "salient": HYDRO,
    "no d damper": STEAM | {"xd1": 0.21, "Td20": 0},
    "no q damper": STEAM | {"xq1": 0.3, "xq2": 0.3, "Tq20": 0},
    "no leakage beyond x″": STEAM | {"xl": 0.21},
    "no saturation": HYDRO | {"S10": 0, "S12": 0},
}


def steady_log(seconds=20):
    """Machine A's load flow, in the PMU's own units."""
    amperes, angle = cmath.polar((250 - 60j) * 1000 / (math.sqrt(3) * 1.02 * 18))
    row = [1.02 * 18 / math.sqrt(3), 6, amperes, 6 + math.degrees(angle), 60]
    return np.array([Frame(k / 30, *row) for k in range(30 * seconds)])


@pytest.mark.parametrize("design", [uncertified, pytest.param(design_filter, marks=pytest.mark.slow)])
@pytest.mark.parametrize("model", WORKED)
def test_an_imported_machine_has_the_worked_angle_and_field_voltage(cli, tmp_path, model, design):
    dynamics, angle, efd = WORKED[model]
    assert cli("import", PLANNING / dynamics, PLANNING / "plant.raw", "-o", tmp_path, "--rate", 30)[0] == 0
    path = tmp_path / "gen-101-1.toml"
    path.write_text(path.read_text().replace('"quadratic"', '"scaled-quadratic"'))  # PSLF's own curve adds 0.06°
    unit = load_unit(path)
    assert unit.machine.__struct_config__.tag == model
    for found in (replay(design(unit), steady_log()), run(Plant(unit, LOAD_FLOW))[1]):
        assert found["load_angle_deg"] == pytest.approx(angle, abs=0.05)
        assert found["efd_pu"] == pytest.approx(efd, abs=0.005)


def test_a_stored_design_keeps_its_certificate_and_its_estimates():
    rows = replay(load_design(ROOT / "tests/data/format-2/gentpj.json"), steady_log())
    assert rows["load_angle_deg"] == pytest.approx(41.87, abs=0.05) and rows["in_region"].all()
    assert rows["efd_pu"] == pytest.approx(2.114, abs=0.005)


def published_rates(m, x, voltage, current, efd):
    """(E″d + j·E″q by the stator's equations, by the rotor's, and the rates of the four fluxes), term by term."""
    (eq1, kd, ed1, kq), i_d, i_q = x[2:], current.real, current.imag
    level = abs(voltage + complex(m.ra, m.xl) * current) + getattr(m, "Kis", 0) * abs(current)
    se = m.S10 * level ** (math.log(m.S12 / m.S10) / math.log(1.2))
    d, q = 1 + se, 1 + se * (1 if hasattr(m, "Kw") else m.xq / m.xd)
    xd2, xq2 = m.xl + (m.xd2 - m.xl) / d, m.xl + (m.xq2 - m.xl) / q
    stator = voltage + m.ra * current + complex(-xq2 * i_q, xd2 * i_d)
    if not hasattr(m, "Kw"):
        field = d * (eq1 * (m.xd - m.xd2) - kd * (m.xd - m.xd1)) / (m.xd1 - m.xd2)
        eddy = q * (ed1 * (m.xq - m.xq2) - kq * (m.xq - m.xq1)) / (m.xq1 - m.xq2)
        fast_d, fast_q = d * (eq1 - kd) - (m.xd1 - m.xd2) * i_d, q * (ed1 - kq) + (m.xq1 - m.xq2) * i_q
        rotor = complex(kq, kd)
    else:
        fast_d, fast_q = d * (eq1 - kd) - (m.xd1 - m.xl) * i_d, q * (ed1 - kq) + (m.xq1 - m.xl) * i_q
        field = d * eq1 + (m.xd - m.xd1) * (i_d + fast_d * (m.xd1 - m.xd2) / (m.xd1 - m.xl) ** 2)
        field /= 1 - np.clip(m.Kw * i_d, -0.4, 0.4)
        eddy = q * ed1 - (m.xq - m.xq1) * (i_q - fast_q * (m.xq1 - m.xq2) / (m.xq1 - m.xl) ** 2)
        rotor = (ed1 * (m.xq2 - m.xl) + kq * (m.xq1 - m.xq2)) / (m.xq1 - m.xl)
        rotor += 1j * (eq1 * (m.xd2 - m.xl) + kd * (m.xd1 - m.xd2)) / (m.xd1 - m.xl)
    return stator, rotor, [(efd - field) / m.Td10, fast_d / m.Td20, -eddy / m.Tq10, fast_q / m.Tq20]


@pytest.mark.parametrize("model", AIR_GAP_MODELS)
def test_the_simulator_has_the_published_equations(model):
    changes = {"Kw": 0.3} if model == "genqec" else {}
    machine, random = planning_unit(model, xq2=0.26, curve="exponential", **changes).machine, np.random.default_rng(0)
    windings = AirGapWindings(machine)
    for _ in range(30):
        x, voltage = np.array([math.pi / 2, 0, *random.uniform(0.3, 1.1, 4)]), complex(*random.uniform(0.1, 0.9, 2))
        current = windings.current(x, voltage, 0j)
        stator, rotor, rates = published_rates(machine, x, voltage, current, 2.0)
        assert stator == pytest.approx(rotor)
        for fresh in (windings, AirGapWindings(machine)):
            assert fresh.derivative(x, current, 0.8, 2.0)[2:] == pytest.approx(rates)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("model", ["gentpj", "genqec"])
def test_the_filter_and_the_smoother_rest_where_the_simulator_does(model, shape):
    design = uncertified(planning_unit(model, SHAPES[shape]))
    for voltage, power, reactive in ((1.08, 0.9, 0.45), (0.95, 0.3, -0.25)):
        bench = replace(LOAD_FLOW, duration=0.05, voltage_pu=voltage, power_pu=power, reactive_pu=reactive)
        frames, truth = run(Plant(design.unit, bench))
        frames = np.tile(frames[0], (90, 1))
        frames[:, TIME] = np.arange(90) / 30
        rows = replay(design, frames)
        for found in (rows, np.concatenate(list(smoothed(design, [rows])))):
            for key in ("load_angle_deg", "eq1_pu", "ed1_pu", "tm_pu", "efd_pu"):
                assert found[key] == pytest.approx(truth[key][-1], abs=1e-3), key


@functools.cache
def fault(model, shape):
    bench = Bench(duration=4.5, voltage_pu=1.05, reactive_pu=0.4, event=(Event(kind="fault", at=2.005, size=0.2),))
    unit = planning_unit(model, SHAPES[shape], 60)
    return unit, *run(Plant(unit, bench))


QUICK = [("gentpj", "salient"), ("genqec", "round")]
FAULTED = [
    case if case in QUICK else pytest.param(*case, marks=pytest.mark.slow)
    for case in ((model, shape) for model in ("gentpj", "genqec") for shape in SHAPES)
] + [("gensal", "salient")]


def told(unit, frames, truth):
    """(the shares of the angles and of the speeds that are in their bands, the alarms)."""
    rows, events = events_of(uncertified(unit), frames, "misfit", *ALARMS)
    rows = rows[120:]
    angle, speed = (rows[key] - truth[key][120 : 120 + len(rows)] for key in ("delta_deg", "speed_pu"))
    inside = np.abs(wrap_degrees(angle)) <= rows["delta_band_deg"], np.abs(speed) <= rows["speed_band_pu"]
    return np.mean(inside, axis=1), events


@pytest.mark.parametrize(("model", "shape"), FAULTED)
def test_through_a_fault_the_bands_hold_and_nothing_is_taken_for_a_misfit(model, shape):
    unit, frames, truth = fault(model, shape)
    shares, events = told(replace(unit, tolerance=Tolerance()), frames, truth)
    assert shares.min() > 0.9 and not events
    if shape in ("round", "salient"):
        sheets = [replace(data_sheet(np.random.default_rng(seed), unit), tolerance=DATA_SHEET) for seed in range(6)]
        shares, events = zip(*(told(sheet, frames, truth) for sheet in sheets), strict=True)
        assert np.mean(shares, axis=0).min() > 0.94 and not any(events)


@pytest.mark.parametrize(("model", "shape"), QUICK)
def test_a_turned_current_is_still_found(model, shape):
    unit, frames, truth = fault(model, shape)
    turned = frames.copy()
    turned[:, I_ANG] += 30
    assert [event.details["cause"] for event in told(unit, turned, truth)[1]] == ["turned_current"]


@pytest.mark.parametrize("model", ["genrou", "gentpj"])
def test_a_data_sheet_raises_no_misfit_where_a_fault_hardly_swings_the_rotor(model):
    unit, event = planning_unit(model, rate=60), Event(kind="fault", at=1.505)
    frames, _ = run(Plant(unit, Bench(duration=2, voltage_pu=0.95, power_pu=0.6, reactive_pu=-0.15, event=(event,))))
    for seed in (1, 7, 9, 23, 36):
        sheet = replace(data_sheet(np.random.default_rng(seed), unit), tolerance=DATA_SHEET)
        assert not events_of(uncertified(sheet), frames, "misfit")[1]
