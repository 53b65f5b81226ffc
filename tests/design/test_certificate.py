"""The check of an aligned certificate, against the same claims worked out in another way."""

from itertools import product

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.linalg import eigh
from scipy.optimize import nnls

from rotorwatch.design.aligned import ErrorModel, failed_condition, gap_laws, longest_gap, outage_share
from rotorwatch.design.lipschitz import CertifiedGain
from rotorwatch.devices.machines.models import EFD, TM, discretise
from rotorwatch.devices.machines.region import OVERLAP, SPLIT, contains
from rotorwatch.devices.machines.unit import Link

LINKS = [Link(), Link(arrival_probability=0.9, mean_burst_frames=3), Link(arrival_probability=1)]


def enumerated(arrival):
    """The probabilities of gaps, from every pattern of frames. arrival[n] holds after n lost ones."""
    law = np.zeros(len(arrival) + 1)
    for pattern in product((True, False), repeat=len(arrival)):
        law[(*pattern, True).index(True)] += np.prod(np.where(pattern, arrival, 1 - arrival))
    return law


def distance_from_hull(corners, point):
    return nnls(np.vstack([corners.T, np.ones(len(corners))]), np.append(point, 1))[1]


@pytest.mark.parametrize("link", LINKS)
def test_the_gap_laws_cover_the_link_and_every_better_one_but_no_worse(link):
    worst = np.array([link.arrival_probability, *[min(link.arrival_probability, 1 / link.mean_burst_frames)] * 4])
    laws = gap_laws(link, 5)
    assert laws[-1] == pytest.approx(enumerated(worst))
    assert outage_share(link, 4) == pytest.approx(enumerated(worst)[-1])
    for better in np.random.default_rng(0).uniform(worst, 1, (20, 5)):
        assert distance_from_hull(laws, enumerated(better)) < 1e-9
    assert distance_from_hull(laws, enumerated(0.9 * worst)) > 0.01


def test_gaps_are_covered_until_they_are_rare_or_the_estimate_is_stale(design):
    assert [longest_gap(replace(design.unit, link=link)) for link in LINKS] == [5, 18, 3]
    assert longest_gap(replace(design.unit, link=Link(stale_after_s=0.03, max_delay_s=0))) == 2


@pytest.fixture
def steam(designs):
    """It has saturation, cuts and both cells."""
    design = designs("steam-unit")
    model = ErrorModel(design.unit, design.schedule.shape[2] - 1)
    return design.unit, model, CertifiedGain(design.schedule, design.figures["mu"], design.certificate)


@pytest.mark.parametrize("s12", [0.27, 0.04001], ids=["usual saturation", "Se falling with the flux"])
def test_the_corners_hold_the_slopes_of_every_point_of_the_region(steam, s12):
    unit = replace(steam[0], machine=replace(steam[0].machine, S12=s12))
    model, region = ErrorModel(unit, 0), unit.region
    points = np.random.default_rng(0).uniform(*np.transpose([region.id, region.iq, region.ed2, region.eq2]), (400, 4))
    current, flux = points.view(complex).T
    slopes = np.hstack([points, unit.machine.saturation(np.abs(flux))[:, None] * points[:, 2:]])
    inside = contains(region, current, flux)
    assert 100 < inside.sum() < 400
    for point in slopes[inside]:
        assert distance_from_hull(model.corners, point) < 1e-9
        for cell, used in enumerate((point[3] > SPLIT - OVERLAP, point[3] < SPLIT + OVERLAP)):
            assert (distance_from_hull(model.cells[cell], point) < 1e-9) == used
    assert all(distance_from_hull(model.corners, point) > 0 for point in slopes[~inside & (abs(flux) < region.e2_max)])


def disturbances(unit, gap):
    """What each standard deviation of each noise, in each step of a gap, leaves in the state at its end."""
    (F, gamma0, gamma1, _), noise, rate = discretise(unit.machine, 1 / unit.pmu.rate), unit.noise, unit.pmu.rate
    w = np.eye(12 * (gap + 1))
    x = np.zeros((8, len(w)))
    for step in np.split(w, gap + 1):
        x = F @ x + noise.drive * (gamma0 @ step[:5] + gamma1 @ step[5:10])
        x[TM] += noise.tm_walk / rate**0.5 * step[10]
        x[EFD] += noise.efd_walk / rate**0.5 * step[11]
    return x


def test_the_disturbances_are_those_of_the_unit_file(steam):
    unit, model, _ = steam
    for gap, D in enumerate(model.D):
        effects = disturbances(unit, gap)
        scale = np.linalg.norm(effects, axis=1)[:, None]
        assert (D / scale) @ (D / scale).T == pytest.approx((effects / scale) @ (effects / scale).T, abs=1e-9)


def least_mu(unit, model, claim):
    """The worst error is eliminated, which leaves the largest eigenvalue of a form in the noise."""
    P, worst = claim.certificate["P"], 0.0
    for (n, gap), (cell, points), mood in product(enumerate(model.gaps), model.cells.items(), (0, 1)):
        L, effects = claim.gain[cell, mood, n], disturbances(unit, n)
        for M, C in zip(*gap.at_slopes(points)[1:], strict=True):
            closed = M - L @ C
            noise = np.hstack([closed @ effects, unit.noise.voltage * L])
            spare = claim.certificate[f"S{n}"] - closed.T @ P @ closed
            cost = P + P @ closed @ np.linalg.solve(spare, closed.T @ P)
            worst = max(worst, np.linalg.eigvals(cost @ noise @ noise.T).real.max())
    return worst**0.5


def test_mu_is_accepted_down_to_its_true_value_and_the_design_is_near_that(steam):
    unit, model, claim = steam
    least = least_mu(unit, model, claim)
    assert least < claim.mu < 1.02 * least
    assert failed_condition(model, claim._replace(mu=1.0001 * least)) is None
    assert failed_condition(model, claim._replace(mu=0.9999 * least)) == "the correction inequality"


def link_forms(model, claim):
    """For each law and corner: P less the expected cost of the gap, and the part of that cost from each length."""
    for law, corner in product(model.laws, model.corners):
        steps = [gap.at_slopes(corner)[0] for gap in model.gaps]
        costs = [law[n] * A.T @ claim.certificate[f"S{n}"] @ A for n, A in enumerate(steps)]
        yield claim.certificate["P"] - sum(costs), costs


OUTPUT = np.diag([180 / np.pi, 1000, 0, 0, 0, 0, 0, 0]) ** 2  # degrees, and thousandths of nominal speed


def test_the_certificate_must_pay_for_the_error_in_angle_and_speed(steam):
    _, model, claim = steam
    assert pytest.approx(OUTPUT) == model.H.T @ model.H
    least = max(eigh(OUTPUT, spare, eigvals_only=True)[-1] for spare, _ in link_forms(model, claim))
    assert 0.95 < least < 1
    for scale, verdict in ((1.001 * least, None), (0.999 * least, "the link's inequality")):
        matrices = {name: scale * matrix for name, matrix in claim.certificate.items()}
        assert failed_condition(model, CertifiedGain(claim.gain, claim.mu * scale**0.5, matrices)) == verdict


def test_each_length_of_gap_counts_as_often_as_any_covered_link_has_it(steam):
    _, model, claim = steam
    forms = list(link_forms(model, claim))
    for n in range(len(model.gaps)):
        room = 1 / max(eigh(costs[n], spare - OUTPUT, eigvals_only=True)[-1] for spare, costs in forms)
        for share, verdict in ((0.99, None), (1.01, "the link's inequality")):
            matrices = claim.certificate | {f"S{n}": (1 + share * room) * claim.certificate[f"S{n}"]}
            assert failed_condition(model, claim._replace(certificate=matrices)) == verdict


def test_every_gain_of_the_schedule_is_checked(steam):
    _, model, claim = steam
    for index in np.ndindex(claim.gain.shape[:3]):
        schedule = claim.gain.copy()
        schedule[index] *= -5
        assert failed_condition(model, claim._replace(gain=schedule)) == "the correction inequality", index


@pytest.mark.parametrize("name", ["P", "S0", "S5"])
def test_every_matrix_must_be_symmetric_and_definite(steam, name):
    _, model, claim = steam
    good = claim.certificate[name]
    for bad in (-good, np.tril(good), np.nan * good):
        verdict = failed_condition(model, claim._replace(certificate=claim.certificate | {name: bad}))
        assert verdict == "the definiteness of its matrices"


def test_an_empty_region_proves_nothing(steam):
    unit, model, claim = steam
    empty = replace(unit, region=replace(unit.region, cuts=((0, 0, 0, 1, -1),)))
    assert failed_condition(ErrorModel(empty, len(model.gaps) - 1), claim) == "the existence of the region"
