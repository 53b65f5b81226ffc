"""What a design guarantees and what it does not, in words."""

from rotorwatch.design.file import Design
from rotorwatch.devices.machines.unit import Tolerance, phasor_machine


def describe(design: Design) -> list[tuple[str, str]]:
    """(heading, text) pairs."""
    return _aligned(design) if design.method == "aligned" else _theorem6(design)


def _aligned(design: Design) -> list[tuple[str, str]]:
    unit, region = design.unit, design.unit.region
    sides = {"id": region.id, "iq": region.iq, "E″d": region.ed2, "E″q": region.eq2}
    box = ", ".join(f"{name} {low:g} to {high:g}" for name, (low, high) in sides.items())
    link, run = unit.link, 1 / unit.link.after_loss_probability
    after_loss = f", or {1 / run:.3g} after a lost one" if link.mean_burst_frames * link.arrival_probability > 1 else ""
    bands = "95 % estimates from the residuals and [tolerance]; they are not part of the certificate."
    if unit.tolerance == Tolerance():
        bands = "They show noise only, not accuracy: give [tolerance] for the constants, xq above all."
    saturated = phasor_machine(unit).saturation(region.e2_max) > 0
    return [
        (
            "Guaranteed",
            f"The error decays in mean square, with gain μ = {design.figures['mu']:.3g} from disturbances (in standard "
            "deviations of [noise]) to the error in angle (degrees) and speed (0.001 pu).",
        ),
        ("Region", f"{box}, |E″| up to {region.e2_max:g} pu{', saturation included' if saturated else ''}."),
        (
            "Link",
            f"{unit.pmu.rate:g} frames/s, each arriving within {link.max_delay_s:g} s with probability "
            f"{link.arrival_probability:g} or more{after_loss}: runs of loss of {run:.3g} frames on average.",
        ),
        ("Error bands", bands),
        (
            "Not guaranteed",
            "Operation outside the region, longer runs of loss, and predictions made with a shorter --wait. "
            "The drive's error during a lost frame counts as disturbance. The constants are taken as exact: "
            "xq wrong by 10 % shifts the angle by about 2° to 3°, and steady data cannot reveal it.",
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
