"""The aligned design: the widest region, and in it the most accurate gains, that can be certified."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from rotorwatch.design.aligned import ErrorModel, longest_gap, outage_share
from rotorwatch.design.aligned_gain import BRISK, MOODS, Mood, Shortfall
from rotorwatch.design.aligned_lmi import FIRST_STRIDE, LATER_STRIDE, Inequalities
from rotorwatch.design.lipschitz import CertifiedGain
from rotorwatch.devices.machines.region import capability_region, corners, doubts
from rotorwatch.devices.machines.unit import Region, Unit, phasor_machine
from rotorwatch.errors import NoDesignError

Progress = Callable[[str], None]
Found = tuple[CertifiedGain, float]  # with the error's size over a Kalman filter's

STEPS = 4
DECAY_PER_S = 0.15  # of the error's mean square, asked of the gains so that they stay clear of the edge of stability
HOPELESS_GROWTH = 1.0  # per second, after the first step
BEST_ARRIVAL = 0.99  # on a perfect link, nothing would decide the gains that follow a gap
MOST_OUTAGES = 0.02  # of all gaps; beyond that a certificate that leaves them out would say little
# How much of the capability curve's under-excited side, and of the room for swings, each try keeps.
RETREATS = ((1.0, 1.0), (1.0, 0.0), (0.6, 0.0), (0.0, 0.0))
BETTER_LINK = "raise link.arrival_probability or pmu.rate, or lower link.mean_burst_frames"


def _regions(unit: Unit) -> Iterator[Region]:
    """The unit file's own region, or else the capability curve and then less and less of it."""
    if unit.has_own_region:
        yield unit.region
    else:
        yield from (capability_region(phasor_machine(unit), unit.region, *retreat) for retreat in RETREATS)


def _shortfalls(unit: Unit, model: ErrorModel, moods: tuple[Mood, Mood]) -> dict[tuple[int, int], Shortfall]:
    return {(cell, i): Shortfall(unit, model, mood, cell) for cell in model.cells for i, mood in enumerate(moods)}


def _search(unit: Unit, moods: tuple[Mood, Mood], decay: float, solver: str | None, progress: Progress) -> Found | None:
    # A certificate covers every better link too.
    link = replace(unit.link, arrival_probability=min(unit.link.arrival_probability, BEST_ARRIVAL))
    model = ErrorModel(replace(unit, link=link), longest_gap(unit))
    schedule, kept = np.zeros((2, len(moods), len(model.gaps), model.size, 2)), []
    with suppress(np.linalg.LinAlgError):  # the angle cannot be observed somewhere
        shortfalls = _shortfalls(unit, model, moods)
        for key, shortfall in shortfalls.items():
            schedule[key] = shortfall.best()
        prior = np.mean([shortfall.prior for shortfall in shortfalls.values()], axis=0)
        inequalities = Inequalities(model, unit.pmu.rate, prior, solver)
        local = {key: shortfall(schedule[key]) for key, shortfall in shortfalls.items()}
        for step in range(STEPS):
            progress(f"Choosing the gains, step {step + 1} of {STEPS}")
            found = inequalities.step_towards(schedule, local, decay, LATER_STRIDE if step else FIRST_STRIDE)
            if found is None or found[1] > HOPELESS_GROWTH * (STEPS - step):
                break
            there = {key: shortfall(found[0][key]) for key, shortfall in shortfalls.items()}
            value = float(np.mean([each.value for each in there.values()]))
            if math.isfinite(value):
                schedule, local = found[0], there
                kept += [(value, schedule)] if found[1] < decay / 2 else []
    for value, schedule in sorted(kept, key=lambda candidate: candidate[0])[:2]:
        progress("Finding the certificate")
        if len(model.cells) == 1:  # outside the region, the other cell's gains are the best that there are
            schedule = schedule[[*model.cells] * 2]
        if result := inequalities.certify(schedule, decay):
            if moods != MOODS:  # every design is measured against the same Kalman filters
                value = float(np.mean([of(schedule[key]).value for key, of in _shortfalls(unit, model, MOODS).items()]))
            return result, math.sqrt(value)
    return None


def design_aligned(unit: Unit, solver: str | None, progress: Progress) -> tuple[Unit, CertifiedGain, dict[str, float]]:
    """Gives the unit with the region that was certified. The result's gain is the schedule."""
    if outage_share(unit.link, longest := longest_gap(unit)) > MOST_OUTAGES:
        raise NoDesignError(
            f"on this link {outage_share(unit.link, longest):.0%} of the frames that arrive are followed by more than "
            f"{longest} lost ones, which the filter cannot bridge; raise link.arrival_probability, "
            "or lower link.mean_burst_frames"
        )
    if not len(corners(unit.region)):
        raise NoDesignError("region.cuts leave nothing of the region; remove them")
    for region in _regions(unit):
        trial = replace(unit, region=region)
        if found := _search(trial, MOODS, DECAY_PER_S, solver, progress):
            break
    else:
        where = "shrink [region], " if unit.has_own_region else "give a small [region] round the operating point, "
        remedy = where + BETTER_LINK
        if unreal := doubts(phasor_machine(unit)):
            remedy = f"{'; '.join(unreal)}. If it is right, {remedy}"
        raise NoDesignError(f"no gains could be certified over the region on this link; {remedy}")
    limit = unit.design.mu or math.inf
    for decay in (0.5, 1.0):  # a filter that forgets sooner has a smaller μ, and more noise
        if found[0].mu > limit and (other := _search(trial, (BRISK, BRISK), decay, solver, progress)):
            found = min(found, other, key=lambda each: each[0].mu)
    if found[0].mu > limit:
        raise NoDesignError(f"the least μ of the gains found is {found[0].mu:.3g}; raise design.mu from {limit:g}")
    return trial, found[0], {"mu": found[0].mu, "error_vs_kalman": found[1]}
