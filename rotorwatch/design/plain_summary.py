"""A design for the engineer who will use it: where it holds, what error to expect and what to do next."""

import shlex
from pathlib import Path

import numpy as np

from rotorwatch.design.aligned import outage_share
from rotorwatch.design.angle_doubt import steady_doubt_deg
from rotorwatch.design.file import Design, notice
from rotorwatch.design.summary import in_mw, left_out, reactive_spans
from rotorwatch.devices.machines.region import LANDMARKS
from rotorwatch.devices.machines.unit import DATA_SHEET, Tolerance, Unit, phasor_machine

USUAL_LOAD = 0.85 + 0.2j


def explain(design: Design) -> list[tuple[str, str]]:
    """(heading, text) pairs. In a text, a line that begins with a space is not to be wrapped."""
    if design.method == "theorem6":
        return _infinite_bus(design.unit)
    unit, corners = design.unit, left_out(design.unit)
    omitted = f"These corners of a usual capability curve: {'; '.join(corners)}. Also any" if corners else "Any"
    return [
        (
            "Proved",
            notice(design)
            or "The filter is stable at the loads and on the link below: on average its errors die away, and noise "
            "cannot build up. That takes the machine's model and constants as right, and is no promise of accuracy.",
        ),
        ("Holds at", _loads(unit)),
        ("Holds on", _link(design)),
        (
            "Not proved",
            f"{omitted} swing that leaves the region, as in a close fault or a pole slip; `in_region` is then false. "
            "A lost field; the first moments after a start or an outage, when the angle may be far off; frames "
            "rejected as bad or next to a switching; and a shorter --wait.",
        ),
        ("Error", _error(unit)),
    ]


def _loads(unit: Unit) -> str:
    mva, spans = phasor_machine(unit).rated_mva, reactive_spans(unit)
    if not spans:
        return "No steady load at rated voltage was found in the unit file's [region]; check that table."
    rows = [f" {load * mva:6.4g} MW: {low * mva:6.4g} to {high * mva:.4g} Mvar" for load, (low, high) in spans.items()]
    return "\n".join(["These steady loads, at rated terminal voltage. They are not the machine's limits.", *rows])


def _link(design: Design) -> str:
    link, rate = design.unit.link, design.unit.pmu.rate
    loss = 1 - link.arrival_probability
    text = f"A link of {rate:g} frames/s, on which "
    text += f"at most {100 * loss:.3g} % of the frames are" if loss else "no frame is"
    text += f" lost or more than {1e3 * link.max_delay_s:g} ms late"
    if link.mean_burst_frames * link.arrival_probability > 1:
        text += f", in runs of up to {link.mean_burst_frames:g} frames on average"
    elif loss:
        text += ", at random and not in bursts"
    if design.schedule is None or not loss:
        return f"{text}."
    longest = design.schedule.shape[2] - 1
    text += f". A gap of over {longest} frames ({longest / rate:.2g} s) is left out"
    share = outage_share(link, longest)
    return f"{text}; on that link, 1 in {1 / share:,.0f} of the frames that arrive is followed by one."


def _steady_error(unit: Unit, tolerance: Tolerance) -> str:
    corners = np.array([USUAL_LOAD, *LANDMARKS.values()])
    doubts = steady_doubt_deg(unit, tolerance, corners)
    usual, worst = (f"±{doubts[i]:.1f}° at {in_mw(unit, corners[i])}" for i in (0, doubts.argmax()))
    return usual if usual == worst else f"{usual}, and {worst}, the worst corner of a usual capability curve"


def _error(unit: Unit) -> str:
    tolerance = unit.tolerance
    more = "Swings, noise and lost frames add to that, so each estimate has its own 95 % band."
    if tolerance == Tolerance():
        return (
            "[tolerance] takes the constants as exact, so the bands will show noise only. If they are from a data "
            f"sheet, the steady rotor angle may be off by {_steady_error(unit, DATA_SHEET)}."
        )
    if tolerance == DATA_SHEET:
        return (
            f"The constants are taken for a data sheet's, with xq up to {100 * tolerance.xq:g} % wrong. The steady "
            f"rotor angle may then be off by {_steady_error(unit, tolerance)}. Steady data cannot reveal that. {more}"
        )
    return (
        f"If the constants are as good as [tolerance] says (xq within {100 * tolerance.xq:.3g} %), the steady rotor "
        f"angle may be off by {_steady_error(unit, tolerance)}. {more} With a data sheet's constants, the first "
        f"figure would be ±{steady_doubt_deg(unit, DATA_SHEET, np.array(USUAL_LOAD)):.1f}°."
    )


def _infinite_bus(unit: Unit) -> list[tuple[str, str]]:
    link, region = unit.link, unit.region
    return [
        (
            "Proved",
            "A simplified filter of speed, E′q and E′d is stable near the operating point and on the link below. "
            "This model of one machine on an infinite bus is for study; give a real unit a model such as genrou.",
        ),
        (
            "Holds at",
            f"Within {np.degrees(region.angle_rad):.3g}° and {region.voltage_pu:g} pu of the operating point.",
        ),
        (
            "Holds on",
            f"A link of {unit.pmu.rate:g} frames/s, on which {100 * (1 - link.arrival_probability):.3g} % of the "
            f"frames are lost at random, and the rest have a constant delay of up to {1e3 * link.max_delay_s:g} ms.",
        ),
        ("Not proved", "The rotor angle, and the full filter that runs."),
        ("Error", "Unknown. The bands show noise only, and the filter leans on the model's constants being right."),
    ]


def next_steps(design: Design, unit_file: Path, design_file: Path) -> str:
    source, made = shlex.quote(str(unit_file)), shlex.quote(str(design_file))
    lines = [
        "Estimate from a log, or serve a live stream:",
        f"  rotorwatch replay {made} LOG --report report.html",
        f"  rotorwatch run {made} --broker mqtt://HOST:PORT",
    ]
    if design.unit.reads_phasors and design.unit.tolerance in (DATA_SHEET, Tolerance()):
        lines += [
            "To narrow the error, fit the constants to a few recorded faults or line trips, and design again:",
            f"  rotorwatch calibrate {source} LOG... -o calibrated.toml",
        ]
    return "\n".join(lines)
