"""`oscillation`: a ringdown, or a swing that lasts. docs/findings/oscillation.md has the reasoning.

The kernel only fills a ring with means of P, Q, |V| and ∠V, and notes when they become restless. `respond` looks at the
ring every few seconds while something is going on, and seldom otherwise.
"""

import math
import zlib

import numpy as np

from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.runtime.engine.jit import Record, kernel
from rotorwatch.runtime.findings.events import Ledger
from rotorwatch.runtime.findings.ringdown import find_modes
from rotorwatch.runtime.findings.settings import FindingSettings
from rotorwatch.runtime.findings.swing_drives import drives
from rotorwatch.runtime.findings.swing_source import Source, judge
from rotorwatch.runtime.findings.swing_trace import (
    ANGLE,
    CHANNELS,
    LENGTH,
    POINTS,
    VOLTAGE,
    WORKING_RATE,
    Line,
    P,
    Phasors,
    Q,
    Trace,
    strongest_line,
)
from rotorwatch.runtime.findings.swing_words import lasting_words, ringdown_words

LONGEST_GAP_S, SILENCE_S = 1.0, 60.0  # a gap that is bridged by a straight line, and one that ends an event
HIGH_PASS_S, ENERGY_S, BACKGROUND_S, SUDDEN, SETTLING_MEANS = 1.6, 1.0, 15.0, 8.0, 8
# Between looks. The units of a fleet feel a fault together, so each has a delay of its own of up to STAGGER_S.
FIRST_LOOK_S, STAGGER_S, BUSY_S, REFIT_S, RESTLESS_S, CALM_S = 5.5, 4.5, 4.0, 10.0, 20.0, 120.0
FAULT_S, FIRST_SWINGS_S, RINGDOWN_S = 0.5, 2.0, 25.0  # from an onset: where fits begin, and until when they are tried
SHORTEST_S, LEAST_CYCLES, LONG_CYCLES, MOST_CYCLES = 7.0, 3.5, 60.0, 20.0
UNUSUAL = 12.0  # a line's power over the usual
FEW_LESSONS, LARGE = 3, 5.0  # until the usual is known, a line this many times the least amplitude is enough
STEADY, STEADY_DRIVE = 0.35, 0.12  # how far a phasor may stray from its mean, as a share of it
PATIENCE, FAINT_S = 3, 6.0  # the looks that a swing waits for a source, and how long it must be gone to end
LEAST_TOLERANCE = 0.2  # even right constants are those of a simple model
SOURCES: tuple[Source, ...] = ("governor", "exciter", "outside")

# All that this finding reads of a measured row, so that little need be kept while it is behind.
READING = np.dtype(
    [
        *((name, "f8") for name in ("time", "angle")),
        *((name, "f4") for name in ("p", "q", "voltage")),
        ("unit", "i4"),
        *((name, "?") for name in ("blind", "misfits")),
    ],
    align=True,
)
STATE = np.dtype(
    [
        *((name, "i8") for name in ("call", "block", "frames", "means")),
        *((name, "f8", (CHANNELS,)) for name in ("last", "sums", "mean")),
        ("passed", "f8", (2, 2)),  # P and Q after each of two high-pass stages
        *((name, "f8") for name in ("step", "least", "stagger", "energy", "background", "onset", "silent_from")),
        *((name, "f8") for name in ("due", "calm_due", "low")),  # a look is wanted then, or below this energy
        *((name, "f8") for name in ("rate", "last_time")),
        ("blind", "?"),  # the frames have no angle
        ("misfits", "?"),
        *((name, "f8") for name in ("learnt", "lessons", "fitted")),  # of `usual`; the onset of the last ringdown
        # The swing that is being followed, if `hertz` is not 0.
        *((name, "f8") for name in ("hertz", "began", "seen", "looks", "size", "size_p", "size_q")),
        ("votes", "f8", (len(SOURCES),)),
        ("ring", "f4", (LENGTH, CHANNELS)),
        ("usual", "f4", (POINTS // 2 + 1,)),  # the spectrum while nothing is going on
    ],
    align=True,
)


def configure(state: Record, unit: Unit, settings: FindingSettings) -> None:
    state["block"] = block = max(1, round(unit.pmu.rate / WORKING_RATE))
    state["step"], state["least"], state["means"] = block / unit.pmu.rate, settings.oscillation_least_pu, -1
    state["stagger"] = zlib.crc32(unit.name.encode(errors="replace")) / 2**32 * STAGGER_S
    state["onset"] = state["learnt"] = state["fitted"] = state["silent_from"] = state["last_time"] = -math.inf
    state["rate"] = unit.pmu.rate


@kernel
def _close_mean(state: Record, time: float) -> None:
    slot, energy = state.ring[state.means % LENGTH], 0.0
    for channel in range(CHANNELS):
        mean = state.sums[channel] / state.block
        slot[channel] = (mean - state.mean[channel]) * (state.means > 0)
        state.mean[channel], state.sums[channel] = mean, 0.0
    for channel in range(VOLTAGE):
        passed, keep = state.passed[channel], HIGH_PASS_S / (HIGH_PASS_S + state.step)
        first = keep * (passed[0] + slot[channel])
        passed[0], passed[1] = first, keep * (passed[1] + first - passed[0])
        energy += 2 * passed[1] * passed[1]
    state.means, state.frames, floor = state.means + 1, 0, state.least * state.least
    state.energy += (energy - state.energy) * state.step / (ENERGY_S + state.step)
    if state.means < SETTLING_MEANS or time - state.onset < FIRST_LOOK_S:
        state.background = max(state.background, state.energy, energy / SUDDEN)
    elif state.energy > SUDDEN * state.background + floor:
        state.onset, state.low = time, 0.0
        state.due = state.calm_due = time + FIRST_LOOK_S + state.stagger
    state.background += (state.energy - state.background) * state.step / BACKGROUND_S
    state.call = time >= (state.due if state.energy > floor else state.calm_due) or state.energy < state.low


@kernel
def read(unit: Record, row: Record, reading: Record) -> None:
    reading.time, reading.angle = row.time, math.radians(row.delta_deg - row.load_angle_deg)
    reading.p, reading.q = 1.0 * row.vd * row.id + row.vq * row.iq, 1.0 * row.vq * row.id - row.vd * row.iq
    reading.voltage = math.sqrt(row.vd * row.vd + row.vq * row.vq)
    reading.unit, reading.blind, reading.misfits = row.unit, not unit.has_angle, unit.misfit.band_deg > 0


@kernel
def watch(state: Record, reading: Record) -> None:
    time, last, sums = reading.time, state.last, state.sums
    p, q, voltage, span = reading.p + 0.0, reading.q + 0.0, reading.voltage + 0.0, time - state.last_time
    angle = reading.angle - math.tau * np.rint((reading.angle - last[ANGLE]) / math.tau)
    if state.means < 0 or not 0 < span < LONGEST_GAP_S:
        if state.hertz and not 0 < span < SILENCE_S:
            state.silent_from, state.call = state.last_time, 1
        state.means, state.frames, state.blind, span = 0, 0, reading.blind, 0.0
        state.due = state.calm_due = time + REFIT_S + state.stagger
        sums[P] = sums[Q] = sums[VOLTAGE] = sums[ANGLE] = state.low = 0.0
    for left in range(int(span * state.rate + 0.5), 0, -1):
        share = 1.0 if left == 1 else 1 / left
        for channel, value in enumerate((p, q, voltage, angle)):
            last[channel] += share * (value - last[channel])
            sums[channel] += last[channel]
        state.frames += 1
        if state.frames == state.block:
            _close_mean(state, time)
    last[P], last[Q], last[VOLTAGE], last[ANGLE] = p, q, voltage, angle
    state.last_time, state.misfits = time, reading.misfits


def _trace(state: Record, unit: Unit, now: float) -> Trace:
    means, ring = int(state["means"]), state["ring"]
    steps = np.concatenate([ring[means % LENGTH :], ring[: means % LENGTH]], dtype=float)[-min(means - 1, LENGTH) :]
    return Trace(steps, 1 / float(state["step"]), now - (state["frames"] + state["block"] / 2 - 0.5) / unit.pmu.rate)


def _learn(state: Record, trace: Trace, now: float) -> None:
    """A swing that is just beginning must not become usual, so a spectrum counts for a few times the usual at most."""
    spectrum, usual = trace.spectrum(), state["usual"]
    spread = np.maximum.reduce([spectrum[:-8], spectrum[4:-4], spectrum[8:]])  # one spectrum has holes by chance
    spectrum[4:-4] = spread
    state["lessons"], state["learnt"] = state["lessons"] + 1, now
    if state["lessons"] > 1:
        spectrum = np.minimum(spectrum, 3 * usual + (0.3 * state["least"]) ** 2)
    usual += (spectrum - usual) / min(state["lessons"], 10)


def _strays(phasors: Phasors) -> float:
    """How far the parts of a trace are from their mean, as a share of it."""
    mean = phasors.mean(axis=0)
    return math.sqrt(
        (np.abs(phasors - mean) ** 2).reshape(len(phasors), -1).sum(axis=1).max() / np.vdot(mean, mean).real
    )


def _faint(state: Record, trace: Trace) -> float:
    """The amplitude below which the swing that is followed has gone."""
    usual = state["usual"][min(round(state["hertz"] / trace.rate * POINTS), POINTS // 2)]
    return float(max(0.7 * state["least"], min(2.5 * math.sqrt(usual), 0.5 * state["size"]), 0.02 * state["size"]))


def _follow(state: Record, hertz: float, began: float, size: float) -> None:
    state["hertz"], state["began"], state["seen"], state["size"] = hertz, began, began, size
    state["looks"] = state["size_p"] = state["size_q"] = state["votes"] = 0


def _end(state: Record, unit: Unit, ledger: Ledger, time: float) -> None:
    ledger.close(unit.name, "oscillation", time)
    state["hertz"] = 0


def _source(state: Record, unit: Unit, line: Line, phasors: Phasors, trace: Trace) -> Source:
    point = state["mean"] - np.arange(len(trace.steps)) @ trace.steps / len(trace.steps)
    tolerance = max(unit.tolerance.transients, unit.tolerance.xq, LEAST_TOLERANCE)
    found = drives(phasor_machine(unit), point, line.hertz, phasors, tolerance)
    source = judge(found)
    if source in ("governor", "exciter"):
        # Noise on a door also moves the rotor, but does not keep its size and phase.
        drive = (found.torque if source == "governor" else found.field)[0]
        if not _strays(drive / np.abs(drive) ** 0.5) < STEADY_DRIVE or abs(drive[-1]) < 0.8 * abs(drive[0]):
            return "unknown"
    return source


def _verdict(state: Record) -> Source:
    """One look is outvoted by two, and a later one counts for more."""
    votes = state["votes"]
    return SOURCES[int(votes.argmax())] if votes.max() > 0.66 * votes.sum() else "unknown"


def _lasting(state: Record, unit: Unit, ledger: Ledger, whole: Trace, now: float) -> bool:
    """Whether there is a steady line. It is raised once it has a source, or has waited long enough for one."""
    trace = whole.since(state["onset"] + FIRST_SWINGS_S)
    if trace.seconds >= SHORTEST_S and len(switchings := trace.switchings(state["least"])):
        trace = trace.since(switchings[-1] + FIRST_SWINGS_S)
    if trace.seconds < SHORTEST_S:
        return False
    limit = state["usual"] * UNUSUAL if state["lessons"] else state["usual"] + math.inf
    if not (line := strongest_line(trace, trace.spectrum(), limit, state["least"])):
        return False
    trace = trace.since(now - max(MOST_CYCLES / line.hertz, 2 * SHORTEST_S))
    phasors = trace.phasors(line.hertz)
    powers, standing = phasors[:, :VOLTAGE], ledger.standing(unit.name).get("oscillation")
    sizes = np.linalg.norm(powers, axis=1)
    same = abs(line.hertz - state["hertz"]) < 0.1 * line.hertz
    following = same and state["looks"] > 0
    if line.hertz * trace.seconds < LEAST_CYCLES or not _strays(powers / np.sqrt(sizes)[:, None]) < STEADY:
        return False
    if not following:
        if sizes[-1] < 0.9 * sizes[0] or (standing and state["looks"] and line.size < 2 * state["size"]):
            return False
        times, envelope = whole.envelope(line.hertz)
        faint = times[envelope < 0.3 * sizes[0]]
        began = faint[-1] if len(faint) else now - whole.seconds
        began = state["onset"] if abs(began - state["onset"]) < BUSY_S + 1 / line.hertz else began
        _end(state, unit, ledger, began)
        _follow(state, line.hertz, max(began, standing.start if standing else began), 0.0)
        standing = None
    if sizes[-1] >= 0.7 * state["size"]:
        state["hertz"] = line.hertz
    # A mean over a step takes a little from a fast swing.
    size_p, size_q = np.abs(powers).max(axis=0) / np.sinc(line.hertz / trace.rate)
    state["size_p"], state["size_q"] = max(state["size_p"], size_p), max(state["size_q"], size_q)
    state["size"], state["looks"] = max(state["size"], sizes.max()), state["looks"] + 1
    hindrance = "angle" if state["blind"] else "misfit" if state["misfits"] else None
    if hindrance:
        state["votes"] = 0
    elif (source := _source(state, unit, line, phasors, trace)) != "unknown":
        state["votes"] = 0.9 * state["votes"] + np.equal(SOURCES, source)
    source = _verdict(state)
    text, details = lasting_words(unit, state["hertz"], state["size_p"], state["size_q"], source, hindrance)
    # The grid's own noise rings its modes for some cycles at a time, at a size that is usual.
    large = state["lessons"] < FEW_LESSONS and line.size > LARGE * state["least"]
    notable = line.unusual or large or (now - state["began"]) * line.hertz > LONG_CYCLES
    if standing:
        ledger.amend(unit.name, "oscillation", text, **details)
    elif notable and (source != "unknown" or state["looks"] >= PATIENCE):
        ledger.open(unit.name, "oscillation", state["began"], now, text, **details)
    return True


def _ringdown(state: Record, unit: Unit, ledger: Ledger, whole: Trace, now: float) -> bool:
    """Whether the last onset began one. A second fit, with more to go on, amends the first."""
    onset, refit = float(state["onset"]), state["fitted"] == state["onset"]
    skip = FAULT_S if now - onset < FIRST_LOOK_S + state["stagger"] + 2 else FIRST_SWINGS_S
    trace = whole.since(onset + skip)
    if len(switchings := trace.switchings(state["least"])):  # the motion is free only until the next one
        trace = trace.until(switchings[0])
    if refit and trace.end < now - REFIT_S / 2:
        return False
    if len(trace.steps) < 20 or whole.seconds < now - onset + 0.5 or (refit and not state["hertz"]):
        return False
    least = max(state["least"], 3 * math.sqrt(state["usual"][trace.band].max()))
    if not (modes := find_modes(trace.steps[:, P].cumsum(), trace.rate, least)):
        return False
    if not refit:
        _end(state, unit, ledger, onset)
        _follow(state, modes[0].hertz, onset, modes[0].size)
        state["fitted"], state["size_p"] = onset, np.ptp(whole.since(onset + FAULT_S).steps[:, P].cumsum()) / 2
    text, details = ringdown_words(unit, modes, state["size_p"])
    if refit:
        ledger.amend(unit.name, "oscillation", text, **details)
    else:
        ledger.open(unit.name, "oscillation", onset, now, text, **details)
    return True


def _note_presence(state: Record, unit: Unit, ledger: Ledger, trace: Trace) -> bool:
    """Whether the swing that is followed is there now. It is ended once it has been gone for a while."""
    times, envelope = trace.envelope(state["hertz"])
    present = times[envelope > _faint(state, trace)]
    state["seen"] = max(state["seen"], present[-1] if len(present) else times[0])
    if times[-1] - state["seen"] > (FAINT_S if state["looks"] else FIRST_SWINGS_S):
        _end(state, unit, ledger, state["seen"])
    return bool(state["seen"] >= times[-1])


def _look(state: Record, unit: Unit, ledger: Ledger, now: float) -> tuple[float, float]:
    """Gives the time until the next look, if the powers are restless then and if they are calm."""
    trace, age = _trace(state, unit, now), now - state["onset"]
    if not state["lessons"] and age < trace.seconds - 3:
        _learn(state, trace.until(state["onset"] - 1), now)
    standing = "oscillation" in ledger.standing(unit.name)
    if age < RINGDOWN_S and not (standing and state["looks"]) and _ringdown(state, unit, ledger, trace, now):
        state["seen"] = now - BUSY_S if state["energy"] > 0.01 * state["size"] ** 2 else state["seen"]
        if state["seen"] < now - BUSY_S:
            _note_presence(state, unit, ledger, trace)
        return REFIT_S, REFIT_S
    steady, standing = _lasting(state, unit, ledger, trace, now), "oscillation" in ledger.standing(unit.name)
    if standing and _note_presence(state, unit, ledger, trace) and steady:
        state["low"] = state["energy"] / 6
        wait = min(max((now - state["began"]) / 4, BUSY_S), CALM_S)
        return wait, wait
    if not (standing or steady):
        state["hertz"] = 0
    if not standing and age > trace.seconds > SHORTEST_S and now - state["learnt"] >= RESTLESS_S - 1:
        _learn(state, trace, now)
    if state["hertz"] or age < RINGDOWN_S + BUSY_S:
        wait = BUSY_S if now - state["began"] < CALM_S or age < SILENCE_S else RESTLESS_S
        return wait, wait
    return RESTLESS_S / 2, CALM_S


def respond(state: Record, unit: Unit, row: Record, ledger: Ledger) -> None:
    now = float(row["time"])
    if state["silent_from"] > -math.inf:
        _end(state, unit, ledger, state["silent_from"])
        state["silent_from"] = -math.inf
    elif state["means"] > 8:
        state["low"] = 0
        with np.errstate(all="ignore"):  # a channel that stands still gives NaN, which passes no test
            restless, calm = _look(state, unit, ledger, now)
        state["due"], state["calm_due"] = now + restless, now + calm
