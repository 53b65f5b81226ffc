"""The `[limits]` of a scenario, and the judging of a run. A value that could not be measured is NaN, and fails."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import msgspec
import numpy as np

from rotorwatch.devices.quantities import Array, NonNegative, Positive, Settings, wrap_degrees
from rotorwatch.runtime.findings.events import Kind

Count = Annotated[int, msgspec.Meta(ge=0)]


class Settling(Settings, frozen=True, kw_only=True):
    """No later than `time_s` after `from_s`, the error must come `within` its band and stay there."""

    within: Positive
    time_s: NonNegative
    from_s: NonNegative = 0.0


class Required(Settings, frozen=True, kw_only=True):
    """An event of this kind must be raised between `from_s` and `by_s`, which is by default the end of the run."""

    kind: Kind
    from_s: NonNegative = 0.0
    by_s: Positive | None = None

    def __post_init__(self) -> None:
        if self.by_s is not None and self.by_s <= self.from_s:
            raise ValueError("by_s must be later than from_s; both count from the start of the run")


class HeardEvent(msgspec.Struct, frozen=True):
    """What the rig needs of an event. `raised` counts from the start of the run."""

    kind: str
    raised: float
    text: str = ""


class Limits(Settings, frozen=True, kw_only=True):
    from_s: NonNegative = 0.0
    missing: Count = 0
    rms: dict[str, NonNegative] = msgspec.field(default_factory=dict)
    max: dict[str, NonNegative] = msgspec.field(default_factory=dict)
    settling: dict[str, Settling] = msgspec.field(default_factory=dict)
    latency_s: dict[str, NonNegative] = msgspec.field(default_factory=dict)
    deadline_s: Positive | None = None
    missed_deadlines: Count = 0
    require: tuple[Required, ...] = ()
    forbid: tuple[Kind, ...] = ()

    def __post_init__(self) -> None:
        if not (self.quantities or self.timed or self.kinds):
            raise ValueError(
                "nothing would be checked; give at least one of rms, max, settling, latency_s, deadline_s, "
                "require, forbid"
            )
        if "separation" in self.kinds:
            raise ValueError("a separation takes several units, and the rig has one; use pole_slip")
        for required in self.require:
            if required.kind in self.forbid:
                raise ValueError(f"{required.kind} is both required and forbidden; remove one")
        if self.missed_deadlines and not self.deadline_s:
            raise ValueError("missed_deadlines needs deadline_s")
        for key in self.latency_s:
            if not re.fullmatch(r"p(100|[1-9][0-9]?(\.[0-9]+)?)", key):
                raise ValueError(f"latency_s: {key!r:.20} is not a percentile; write it as p50, p99 or p100")

    @property
    def quantities(self) -> list[str]:
        return list(self.rms | self.max | self.settling)

    @property
    def kinds(self) -> list[Kind]:
        return [*(required.kind for required in self.require), *self.forbid]

    @property
    def timed(self) -> bool:
        return bool(self.latency_s or self.deadline_s)


@dataclass(frozen=True)
class Run:
    """Every column has a row for each simulated frame. `failure` says why the device did not see the run through."""

    truth: dict[str, Array]
    estimates: dict[str, Array]
    statuses: list[str]
    latency: Array
    facts: list[str]
    failure: str | None = None
    events: tuple[HeardEvent, ...] = ()  # in the order raised

    def error(self, name: str) -> Array:
        error = self.estimates[name] - self.truth[name]
        return wrap_degrees(error) if name.endswith("_deg") else error


class Check(NamedTuple):
    name: str
    measured: float
    limit: float
    remark: str = ""

    @property
    def passed(self) -> bool:
        return self.measured <= self.limit

    @property
    def cells(self) -> tuple[str, ...]:
        digits = 3  # more where rounding would hide which side of the limit it is on
        while digits < 17 and (float(f"{self.measured:.{digits}g}") <= self.limit) != self.passed:
            digits += 1
        value = f"{self.measured:.0f}" if self.measured % 1 == 0 else f"{self.measured:.{digits}g}"
        value = "none" if math.isnan(self.measured) else value
        return "pass" if self.passed else "FAIL", self.name, value, f"{self.limit:.12g}", self.remark


def judge(limits: Limits, run: Run) -> list[Check]:
    return [*_checks(limits, run), *_event_checks(limits, run)]


def _event_checks(limits: Limits, run: Run) -> Iterator[Check]:
    for required in limits.require:
        name, by_s = f"require.{required.kind}", required.by_s or round(float(run.truth["time"][-1]), 6)
        found = [event for event in run.events if event.kind == required.kind and event.raised >= required.from_s]
        if found:
            yield Check(name, found[0].raised, by_s, "seconds into the run when it was raised")
        else:
            yield Check(name, math.nan, by_s, f"not raised from {required.from_s:g} s on")
    for kind in limits.forbid:
        found = [event for event in run.events if event.kind == kind]
        remark = f"first at {found[0].raised:.3f} s: {found[0].text}" if found else "events"
        yield Check(f"forbid.{kind}", float(len(found)), 0, remark)


def _checks(limits: Limits, run: Run) -> Iterator[Check]:
    if run.failure:
        yield Check("device", math.nan, 0, run.failure)
    time = run.truth["time"]
    judged = time >= limits.from_s - 1e-9
    errors = {name: np.abs(run.error(name)) for name in limits.quantities or ["delta_deg"]}
    answered = np.isfinite(list(errors.values())).all(axis=0)
    remark = f"of {judged.sum()} frames"
    yield Check("missing", float((judged & ~answered).sum()), min(limits.missing, judged.sum() - 1), remark)
    for name, limit in limits.rms.items():
        error = errors[name][judged & np.isfinite(errors[name])]
        yield Check(f"rms.{name}", math.hypot(*error) / math.sqrt(len(error)) if len(error) else math.nan, limit)
    for name, limit in limits.max.items():
        error = np.where(judged & np.isfinite(errors[name]), errors[name], -1)
        worst = error.argmax()
        found = (float(error[worst]), limit, f"at {time[worst]:.3f} s") if error[worst] >= 0 else (math.nan, limit, "")
        yield Check(f"max.{name}", *found)
    for name, band in limits.settling.items():
        outside = np.flatnonzero((time >= band.from_s - 1e-9) & ~(errors[name] <= band.within))
        settled = np.append(time, math.inf)[outside[-1] + 1] if len(outside) else band.from_s
        settled = settled if time[-1] >= band.from_s + band.time_s else math.nan
        remark = f"seconds after {band.from_s:g} s, to within {band.within:g}"
        yield Check(f"settling.{name}", round(float(settled - band.from_s), 9), band.time_s, remark)
    # An estimate that never came, or came empty, is infinitely late.
    latency = np.sort(np.where(answered & np.isfinite(run.latency), run.latency, math.inf)[judged])
    for key, limit in limits.latency_s.items():
        rank = math.ceil(float(key[1:]) / 100 * len(latency) - 1e-9)
        yield Check(f"latency_s.{key}", float(latency[rank - 1]), limit)
    if limits.deadline_s:
        missed = float((latency > limits.deadline_s).sum())
        yield Check("missed_deadlines", missed, limits.missed_deadlines, f"later than {limits.deadline_s:g} s")
