import msgspec
import numpy as np
import pytest

from rotorwatch import Design, InputError, design_filter
from rotorwatch.devices.frames import I_ANG, TIME, V_ANG
from rotorwatch.devices.machines.simulator import Scenario, simulate
from rotorwatch.devices.machines.unit import Criteria
from rotorwatch.devices.quantities import wrap_degrees
from rotorwatch.rig.faults import Burst, Faults
from tests.conftest import needs_field_data
from tests.support import monte_carlo, runs
from tests.support.peers import Model, numpy_ekf
from tests.support.recordings import CASES, FIELD, NAMES, field_figures, recording_errors, replay, rmse
from tests.support.steady_gain import altered


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", NAMES)
def test_errors_on_the_andes_recordings(designs, name, case):
    ours, reference = recording_errors(designs(name), name, case)
    for quantity in ("delta_deg", "speed_pu"):
        assert ours[quantity] <= 1.25 * reference["constant_gain"][quantity]


def errors_of_both(run):
    """The RMSE of angle and speed: ours, and that of the EKF that ramps the drive across gaps."""
    rows = replay(run.design, run.frames[np.isfinite(run.frames[:, TIME])])
    ekf = numpy_ekf(Model(run.design.unit), run.frames)
    ours = runs.rmse(rows["delta_deg"], rows["speed_pu"], run.truth)
    return ours, runs.rmse(np.degrees(ekf[:, 0]), 1 + ekf[:, 1], run.truth)


def test_the_certified_gains_beat_the_ramping_ekf(designs):
    ratios = []
    for name in NAMES:
        *links, truth = runs.recording(name)
        ratios += [np.divide(*errors_of_both(runs.Run(designs(name), frames, truth))) for frames in links]
    assert np.max(ratios) <= 1.15 and np.exp(np.log(ratios).mean(axis=0)).max() <= 1.0


def test_bursts_of_ten_cost_little_more_than_they_cost_the_ekf(design):
    frames, _, truth = runs.recording("kundur-g3")
    links = [Faults(seed=seed, burst=Burst(enter=0.025, leave=0.1)) for seed in range(6)]
    errors = [errors_of_both(runs.through(runs.Run(design, frames, truth), link)) for link in links]
    ours, ekf = np.sqrt(np.mean(np.square(errors), axis=0))
    assert (ours / ekf).max() <= 1.2


def test_the_certified_gain_is_as_accurate_as_the_ekf(designs):
    errors = [recording_errors(designs(name), name, case) for name in NAMES for case in ("clean", "lossy")]
    ratios = np.array([[ours[key] / peers["ekf"][key] for key in ("delta_deg", "speed_pu")] for ours, peers in errors])
    assert ratios.max() <= 1.3 and np.exp(np.log(ratios).mean(axis=0)).max() <= 1.05
    # The other states weigh little in the design. Efd is the worst, at 1.54 on ieee14-g1.
    assert max(ours[key] / peers["ekf"][key] for ours, peers in errors for key in ("eq1_pu", "tm_pu", "efd_pu")) <= 1.6


@pytest.mark.slow
def test_a_design_for_bursts_holds_where_the_plain_certificate_does_not(design):
    link = msgspec.structs.replace(design.unit.link, mean_burst_frames=3)
    unit = msgspec.structs.replace(design.unit, link=link)
    bursty = design_filter(unit)
    assert monte_carlo.aligned_gain(bursty, runs=8) < bursty.figures["mu"]
    with pytest.raises(InputError, match="link's inequality"):
        Design(unit, "aligned", design.gain, design.figures, design.certificate, design.schedule)


@pytest.mark.slow
def test_a_limit_on_mu_is_met_at_a_price_in_accuracy(design):
    limited = design_filter(msgspec.structs.replace(design.unit, design=Criteria(mu=0.6 * design.figures["mu"])))
    assert limited.figures["mu"] <= 0.6 * design.figures["mu"]
    assert limited.figures["error_vs_kalman"] > design.figures["error_vs_kalman"]


@needs_field_data
@pytest.mark.parametrize("name", ["isone-gen-a", "isone-gen-b"])
def test_the_field_recordings_show_their_frequency_and_oscillation(designs, name):
    offset, peak = field_figures(designs(name), FIELD / name / "pmu.csv")
    assert abs(offset) < 1e-3
    assert 1.10 <= peak <= 1.17


@pytest.mark.parametrize("name", ["kundur-g1", "ieee14-g1"])
def test_simulation_stays_inside_mu_and_a_poor_gain_does_not(designs, name):
    design = designs(name)
    assert monte_carlo.aligned_gain(design, runs=16) < design.figures["mu"]
    weak = altered(design, share=0.02)
    assert monte_carlo.aligned_gain(weak, runs=8) > design.figures["mu"]


@pytest.mark.parametrize("reverse", [False, True])
def test_a_saturated_machine_is_tracked_through_its_transformer(designs, reverse):
    design = designs("steam-unit")
    unit = msgspec.structs.replace(design.unit, pmu=msgspec.structs.replace(design.unit.pmu, reverse_current=reverse))
    frames, truth = simulate(unit, Scenario(duration=6, fault=(0.5, 0.08), ramp=(2, 0.2), noise=False))
    rows = replay(altered(design, unit), frames)
    errors = rmse(rows, truth, 60)
    assert errors["delta_deg"] < 0.01 and errors["speed_pu"] < 1e-5 and errors["efd_pu"] < 0.03
    # The simulation starts with the machine's terminal voltage on the reference axis.
    assert rows["load_angle_deg"][0] == pytest.approx(truth["delta_deg"][0])
    assert rows["in_region"][:25].all() and not rows["in_region"][30:35].all()


def test_an_hour_off_nominal_frequency_does_not_wear_the_angle(design):
    frame, truth = simulate(design.unit, Scenario(duration=0.1, noise=False))
    elapsed = np.arange(60 * 3600) / 60
    frames = np.tile(frame[0], (len(elapsed), 1))
    frames[:, 0] = 1.8e9 + elapsed
    frames[:, [V_ANG, I_ANG]] = wrap_degrees(frames[:, [V_ANG, I_ANG]] - 36 * elapsed[:, None])
    rows = replay(design, frames)[600:]
    assert np.abs(rows["delta_deg"]).max() <= 180
    assert np.abs(wrap_degrees(rows["delta_deg"] - truth["delta_deg"][0] + 36 * elapsed[600:])).max() < 1e-6
    assert rows["speed_pu"] == pytest.approx(59.9 / 60, abs=1e-9)
