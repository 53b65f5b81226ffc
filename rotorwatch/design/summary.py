"""What a design guarantees and what it does not, in words."""

import numpy as np
from numpy.typing import NDArray

from rotorwatch.design.aligned import outage_share
from rotorwatch.design.file import Design
from rotorwatch.devices.machines.models import AirGapMachine
from rotorwatch.devices.machines.region import LANDMARKS, contains, steady_phasors
from rotorwatch.devices.machines.steady import Phasors
from rotorwatch.devices.machines.unit import DATA_SHEET, Tolerance, Unit, phasor_machine


def describe(design: Design) -> list[tuple[str, str]]:
    """(heading, text) pairs."""
    return _aligned(design) if design.method == "aligned" else _theorem6(design)


def covers(unit: Unit, power: Phasors) -> NDArray[np.bool_]:
    """Whether the steady states at rated voltage and these P + jQ are in the certified region."""
    return contains(unit.region, *steady_phasors(phasor_machine(unit), power, 1.0))


def reactive_spans(unit: Unit) -> dict[float, tuple[float, float]]:
    """For a few loads, the widest unbroken span of Q that is covered; all per unit."""
    reactive = np.arange(-150, 151) / 100
    grid = covers(unit, np.arange(151)[:, None] / 100 + 1j * reactive)
    loads, spans = np.flatnonzero(grid.any(axis=1)), {}
    for load in [load for load in (0, 50, 85, 100) if load in loads] or loads[len(loads) // 2 :][:1].tolist():
        inside = np.flatnonzero(grid[load])
        run = max(np.split(inside, np.flatnonzero(np.diff(inside) > 1) + 1), key=len)
        spans[load / 100] = float(reactive[run[0]]), float(reactive[run[-1]])
    return spans


def in_mw(unit: Unit, power: complex) -> str:
    power *= phasor_machine(unit).rated_mva
    return f"{power.real:.4g} MW, {power.imag:.4g} Mvar"


def left_out(unit: Unit) -> list[str]:
    """The corners of a usual capability curve that are not covered."""
    return [f"{name} ({in_mw(unit, power)})" for name, power in LANDMARKS.items() if not covers(unit, np.array(power))]


def _region(unit: Unit) -> str:
    """In MW and Mvar first, since that is how an engineer knows the machine."""
    mva, region = phasor_machine(unit).rated_mva, unit.region
    spans = [
        f"at {load * mva:.4g} MW, {low * mva:.4g} to {high * mva:.4g} Mvar"
        for load, (low, high) in reactive_spans(unit).items()
    ]
    text = f"At rated voltage: {'; '.join(spans) or 'no steady state'}."
    if corners := left_out(unit):
        text += f" Not certified: {'; '.join(corners)}."
    sides = {"id": region.id, "iq": region.iq, "E″d": region.ed2, "E″q": region.eq2}
    box = ", ".join(f"{name} {low:g} to {high:g}" for name, (low, high) in sides.items())
    return f"{text} Per unit: {box}{', less some corners' if region.cuts else ''}, and |E″| up to {region.e2_max:g}."


def _aligned(design: Design) -> list[tuple[str, str]]:
    unit = design.unit
    link, run = unit.link, 1 / unit.link.after_loss_probability
    after_loss = f", or {1 / run:.3g} after a lost one" if link.mean_burst_frames * link.arrival_probability > 1 else ""
    bands = "95 % estimates from the residuals and [tolerance]; they are not part of the certificate."
    if unit.tolerance == Tolerance():
        bands = "They show noise only, not accuracy, since [tolerance] takes the constants as exact."
    elif unit.tolerance == DATA_SHEET:
        bands = (
            "With no [tolerance] in the unit file, they allow for a data sheet's usual tolerances: "
            f"{DATA_SHEET.xq:.0%} on xq and on the transient constants. `rotorwatch calibrate` narrows them. "
            "They are 95 % estimates, and not part of the certificate."
        )
    if design.schedule is None:
        gaps, outside = "", "The drive's error during a lost frame counts as disturbance, though it is feedback."
    else:
        longest = design.schedule.shape[2] - 1
        share = outage_share(link, longest)
        gaps = f" Gaps of up to {longest} frames are covered"
        gaps += (
            f"; on that link a longer one follows 1 in {1 / share:,.0f} of the frames that arrive." if share else "."
        )
        outside = (
            "Starts, restarts, the recovery after an outage, and a rotor without its field. "
            "Frames that the screen rejects, since they are not "
            "lost at random, and those next to a switching, which are trusted less."
        )
    if isinstance(unit.machine, AirGapMachine) and unit.machine.S10:
        outside += " The filter approximates this model's saturation; the difference counts as disturbance."
    return [
        (
            "Guaranteed",
            f"The error decays in mean square, with gain μ = {design.figures['mu']:.3g} from disturbances (in standard "
            "deviations of [noise]) to the error in angle (degrees) and speed (0.001 pu)"
            f"{'' if design.schedule is None else ' at the frames that arrive'}.",
        ),
        ("Region", _region(unit)),
        (
            "Link",
            f"{unit.pmu.rate:g} frames/s, each arriving within {link.max_delay_s:g} s with probability "
            f"{link.arrival_probability:g} or more{after_loss}: runs of loss of {run:.3g} frames on average.{gaps}",
        ),
        ("Error bands", bands),
        (
            "Not guaranteed",
            f"Operation outside the region, longer runs of loss, and predictions made with a shorter --wait. {outside} "
            "The constants are taken as exact: xq wrong by 10 % shifts the angle by about 2° to 3°, and steady data "
            "cannot reveal it.",
        ),
    ]


def _theorem6(design: Design) -> list[tuple[str, str]]:
    unit, figures = design.unit, design.figures
    return [
        (
            "Guaranteed",
            f"The repaired criterion of Theorem 6 holds at μ = {figures['mu']:.3g} for an Euler step of speed, E′q and "
            f"E′d, with L = ({', '.join(f'{value:.3g}' for value in design.gain[:, 0])}).",
        ),
        (
            "Region",
            f"±{unit.region.angle_rad:g} rad and ±{unit.region.voltage_pu:g} pu about the operating point, where "
            f"ρ1 = {figures['rho1']:.3g} and ρ2 = {figures['rho2']:.3g}.",
        ),
        (
            "Link",
            f"{unit.pmu.rate:g} frames/s, each arriving independently with probability "
            f"{unit.link.arrival_probability:g}, within {unit.link.max_delay_s:g} s.",
        ),
        (
            "Not guaranteed",
            "The rotor angle, and the four-state filter that runs; μ does not cover that filter. The proof "
            "treats the delay as constant. The filter leans on its model: linearised, its angle error is "
            f"{figures['angle_error_vs_no_gain']:.0%} of that with L = 0.",
        ),
    ]
