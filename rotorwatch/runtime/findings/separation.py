"""`separation`: groups of units are falling apart. docs/findings/incident.md has the reasoning.

Each unit's angle is put on a common grid of ticks, and a tick is judged once every unit of its area has passed it. So
the result does not depend on how the units' rows interleave, and a row costs the same however many units there are.
"""

import math
from collections.abc import Sequence

import numpy as np

from rotorwatch.devices.frames import ESTIMATE_ROW, MEASURED, STALE, Rows
from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.runtime.engine.jit import Record, Records, entry, kernel
from rotorwatch.runtime.engine.kernels.arithmetic import square
from rotorwatch.runtime.findings.events import Ledger
from rotorwatch.runtime.findings.settings import FindingSettings

TICKS_PER_S = 20
LONGEST_GAP_S = 0.5  # across a longer one, turns cannot be counted
SKEW_S = 1.5  # how far a unit's rows may trail the others', beyond its wait
LEAST_CURRENT = 0.1  # with less, the unit's breaker may be open
QUIET_PU, SWING_PU = 0.1, 0.2  # changes of P + jQ, which no fault of a clock can cause
SWING_FRAMES = 4  # fewer may be spikes
MOST_TORQUE, SPEED_ERROR = 3.0, 0.01  # pu; they bound how far the speed can move between frames
IN_STEP_DEG = 3.0  # of drift in a second
CLOCK_STEP_DEG = 30.0
LEAST_SLIP = 0.2 * 360  # degrees a second; healthy interconnections differ by less
MEMORY_S = 10  # in a swing that lasts longer, the angle at which a unit was last in step fades
LOOK_AHEAD_S = 0.3  # a unit between the groups belongs to the one that it is heading for
STRAY_ROWS = 30  # for each unit, before the area's clock goes over to that of the strays
NAMED = 4
NEVER = -(2**62)

# Angles are degrees and are not wrapped; speeds are degrees a second from nominal. `time` is of the newest frame used.
_POINT = [("angle", "f8"), ("time", "f8"), ("speed", "f4"), ("power", "c8")]
SAMPLE = np.dtype([("tick", "i8"), *_POINT], align=True)
MEMBER = np.dtype(
    [
        *_POINT,  # the last frame under load
        *((name, "i8") for name in ("area", "through")),  # `through`: the last tick that it has no more to say about
        *((name, "f8") for name in ("seen", "full_speed", "shift", "reference", "marked_angle", "left")),
        *((name, "f8") for name in ("acceleration", "last_swing")),
        *((name, "c8") for name in ("reference_power", "marked_power")),  # when last in step, and a second ago
        *((name, "i4") for name in ("restless_s", "missing", "swings")),
        *((name, "?") for name in ("absent", "compared", "quiet", "involved")),
    ],
    align=True,
)
AREA = np.dtype(
    [
        *((name, "i8") for name in ("first", "stop", "next", "waiting", "strays")),
        *((name, "f8") for name in ("limit", "newest")),
        *((name, "?") for name in ("apart", "call")),
    ],
    align=True,
)


@kernel
def _is_usable(member: Record, row: Record) -> bool:
    """A filter that has restarted on a bad frame shows a speed that the rotor cannot have reached."""
    gap, change = row.time - member.time, abs(row.speed_pu - 1 - member.speed / member.full_speed)
    believable = not 0 < gap <= LONGEST_GAP_S or change <= SPEED_ERROR + member.acceleration * gap
    loaded = row.id**2 + row.iq**2 > LEAST_CURRENT**2
    return bool(row.status == MEASURED and loaded and believable and math.isfinite(row.delta_deg))


@kernel
def _follow(member: Record, ring: Records, place: int, row: Record, first: int, tick: int) -> None:
    """Unwrap the angle of a frame under load, and fill in the ticks since the last such frame."""
    gap, speed = row.time - member.time, (row.speed_pu - 1) * member.full_speed
    power = complex(row.vd * row.id + row.vq * row.iq, row.vq * row.id - row.vd * row.iq)
    angle = row.delta_deg + member.shift
    if 0 < gap <= LONGEST_GAP_S:
        surprise = angle - member.angle - gap * (speed + member.speed) / 2
        excess = 360 * np.rint(surprise / 360)
        if abs(surprise - excess) > CLOCK_STEP_DEG and square(power - member.power) < QUIET_PU**2:
            excess = surprise  # no rotor jumps, least of all with its power unchanged
        angle, member.shift = angle - excess, member.shift - excess
        for each in range(max(first, member.through + 1), tick + 1):
            sample, back = ring[each & (len(ring) - 1), place], (row.time - each / TICKS_PER_S) / gap
            sample.tick, sample.time, sample.speed, sample.power = each, row.time, speed, power
            sample.angle = angle - back * (angle - member.angle)
    member.angle, member.time, member.speed, member.power = angle, row.time, speed, power


@kernel
def _set_clock(area: Record, members: Records, tick: int) -> None:
    area.next, area.waiting, area.strays = tick, area.stop - area.first, 0
    for place in range(area.first, area.stop):
        member = members[place]
        member.through, member.absent, member.compared, member.quiet = tick - 1, False, False, False


@kernel
def _take(area: Record, members: Records, ring: Records, place: int, row: Record, tick: int) -> None:
    member, half = members[place], len(ring) // 2
    member.seen = row.time
    usable = _is_usable(member, row)
    if not area.next - half <= tick < area.next + len(ring):
        # One wrong clock must not blind the area, so the majority of the frames decides.
        area.strays += usable
        if not usable or (area.next != NEVER and area.strays <= STRAY_ROWS * (area.stop - area.first)):
            return
        _set_clock(area, members, tick - half)
    area.strays -= usable and area.strays > 0
    area.waiting -= not member.absent and member.through < area.next
    if usable:
        _follow(member, ring, place, row, area.next, tick)
    if usable or not row.time - member.time <= LONGEST_GAP_S:
        member.through = tick
    member.absent = False
    area.waiting += member.through < area.next


@kernel
def _pace_setter(area: Record, members: Records, samples: Records) -> int:
    """A quiet unit that turned in the last second as most quiet units did, by Boyer and Moore's vote; or −1."""
    leader, lead, pace, unsettled = -1, 0, 0.0, False
    for place in range(area.first, area.stop):
        member = members[place]
        unsettled |= member.compared and not member.quiet
        if member.quiet:
            turn = samples[place].angle - member.marked_angle
            agrees = lead == 0 or abs(turn - pace) < IN_STEP_DEG
            if lead == 0 or (agrees and not members[leader].compared):
                leader, pace = place, turn
            lead += 1 if agrees else -1
    # A stranger is no yardstick for units that are swinging.
    return -1 if leader < 0 or (unsettled and not members[leader].compared) else leader


@kernel
def _review(area: Record, members: Records, samples: Records, common: float) -> None:
    """Once a second: which units are in step, and at what angle. `common` is the mean change of the angles."""
    leader, pace, involved = _pace_setter(area, members, samples), math.nan, False
    if leader >= 0:
        pace = samples[leader].angle - members[leader].marked_angle
        common = samples[leader].angle - members[leader].reference if members[leader].compared else common
    for place in range(area.first, area.stop):
        member, sample = members[place], samples[place]
        if member.quiet and abs(sample.angle - member.marked_angle - pace) < IN_STEP_DEG:
            member.reference, member.reference_power, member.left = sample.angle, sample.power, math.inf
            member.compared, member.involved, member.swings, member.restless_s = True, False, 0, 0
        elif member.compared:
            offset = sample.angle - member.reference - common
            member.restless_s += 1
            member.reference += common + (offset / MEMORY_S if member.restless_s > MEMORY_S else 0)
            # Drifting away in peace is what another grid does, or a clock that has lost its satellites.
            allowed = area.limit if member.swings == SWING_FRAMES else CLOCK_STEP_DEG
            if member.quiet and leader >= 0 and abs(offset) > allowed:
                member.compared = False
        member.marked_angle, member.marked_power, member.quiet = sample.angle, sample.power, not member.missing
        involved |= member.involved
    if area.apart and not involved:
        area.apart, area.call = False, True


@kernel
def _judge(area: Record, members: Records, samples: Records) -> None:
    """The area's next tick. A unit that has not reached it is not waited for again until it is heard from."""
    least, most, slowest, fastest, total, count, swung = math.inf, -math.inf, 0.0, 0.0, 0.0, 0, False
    area.waiting, area.newest = 0, area.next / TICKS_PER_S
    for place in range(area.first, area.stop):
        member, sample = members[place], samples[place]
        member.absent |= member.through < area.next
        area.waiting += not member.absent and member.through == area.next
        if sample.tick != area.next:
            member.compared = member.quiet = False
            member.missing += member.missing < MEMORY_S * TICKS_PER_S
            member.involved &= member.missing < MEMORY_S * TICKS_PER_S
            continue
        member.missing, area.newest = 0, max(area.newest, sample.time)
        member.quiet &= square(sample.power - member.marked_power) < QUIET_PU**2
        if member.compared:
            offset, moved = sample.angle - member.reference, square(sample.power - member.reference_power)
            if moved > QUIET_PU**2:
                member.left = min(member.left, sample.time)
            if moved > SWING_PU**2 and member.swings < SWING_FRAMES and sample.time != member.last_swing:
                member.swings, member.last_swing = member.swings + 1, sample.time
            if offset < least:
                least, slowest = offset, sample.speed
            if offset > most:
                most, fastest = offset, sample.speed
            total, count, swung = total + offset, count + 1, swung or member.swings == SWING_FRAMES
    if not area.apart and most - least >= area.limit and fastest - slowest >= LEAST_SLIP and swung:
        area.apart = area.call = True
    elif area.next % TICKS_PER_S == 0:
        _review(area, members, samples, total / max(count, 1))
    area.next += 1


@entry
def scan(areas: Records, members: Records, ring: Records, places: Records, rows: Rows, first: int) -> int:
    """Gives the position of the row at which an area wants a response, to go on from; or the number of rows."""
    for position in range(first, len(rows)):
        row = rows[position]
        place = places[row.unit]
        if place < 0:
            continue
        member, tick = members[place], math.floor(row.time * TICKS_PER_S + 1e-3)
        area = areas[member.area]
        while True:
            # A unit that has come step by step to the end of the ring can wait no longer for the others.
            walking = member.through >= max(area.next, tick - TICKS_PER_S)
            if area.waiting == 0 or (walking and tick >= area.next + len(ring)):
                _judge(area, members, ring[area.next & (len(ring) - 1)])
                if area.call:
                    return position
            elif member.seen != row.time:
                _take(area, members, ring, place, row, tick)
            else:
                break
    return len(rows)


def _areas(units: Sequence[Unit], settings: FindingSettings) -> list[list[int]]:
    """The positions of the units that belong together. Names that are not here are another worker's."""
    named = {name: number for number, names in enumerate(settings.together or ()) for name in names}
    areas: dict[float, list[int]] = {}
    for index, unit in sorted(enumerate(units), key=lambda pair: pair[1].name):
        if settings.enabled and unit.reads_phasors and (settings.together is None or unit.name in named):
            areas.setdefault(named.get(unit.name, unit.machine.frequency_hz), []).append(index)
    return [area for area in areas.values() if len(area) > 1]


def _listed(names: list[str]) -> str:
    return ", ".join(names[:NAMED]) + (f" and {len(names) - NAMED} more" if len(names) > NAMED else "")


class Separation:
    """Watches the rows of all `units`, and enters what it finds in the ledger."""

    def __init__(
        self, units: Sequence[Unit], ledger: Ledger, settings: FindingSettings, wait: float | None = None
    ) -> None:
        areas = _areas(units, settings)
        order = [index for area in areas for index in area]
        self._ledger, self._names = ledger, [units[index].name for index in order]
        self._owners: dict[int, str] = {}
        self._places = np.full(len(units), -1, np.int64)
        self._places[order] = np.arange(len(order))
        sizes = np.array([len(area) for area in areas], int)
        self._areas, self._members = np.zeros(len(areas), AREA), np.zeros(len(order), MEMBER)
        self._areas["first"], self._areas["stop"], self._areas["waiting"] = (
            sizes.cumsum() - sizes,
            sizes.cumsum(),
            sizes,
        )
        self._areas["next"], self._areas["limit"] = NEVER, settings.separation_deg
        self._members["area"], self._members["through"] = np.repeat(np.arange(len(areas)), sizes), NEVER - 1
        self._members["full_speed"] = [360 * units[index].machine.frequency_hz for index in order]
        self._members["acceleration"] = [MOST_TORQUE / (2 * phasor_machine(units[index]).H) for index in order]
        self._members["time"] = self._members["seen"] = -math.inf
        longest = max((units[index].link.max_delay_s for index in order), default=0) if wait is None else wait
        self._ring = np.zeros((2 ** math.ceil(math.log2(2 * (longest + SKEW_S) * TICKS_PER_S)), len(order)), SAMPLE)
        self._ring["tick"] = NEVER
        if areas:
            self._scan(np.zeros(0, ESTIMATE_ROW), 0)  # compile now, not on the first packet

    def watch(self, rows: Rows) -> None:
        """`unit` in the rows is a position in `units`. Each unit's rows must be in order."""
        position = 0
        while self._names and position < len(rows) and (position := self._scan(rows, position)) < len(rows):
            self._respond(int(self._members["area"][self._places[rows["unit"][position]]]))

    def finish(self) -> None:
        """No more rows will come, so judge the ticks that were waiting for some."""
        for area in self._areas:
            members = self._members[area["first"] : area["stop"]]
            rows = np.zeros(len(members), ESTIMATE_ROW)
            rows["unit"] = np.flatnonzero((area["first"] <= self._places) & (self._places < area["stop"]))
            rows["status"], rows["time"] = STALE, members["seen"].max() + 2 * LONGEST_GAP_S
            self.watch(rows[np.isfinite(rows["time"])])

    def _scan(self, rows: Rows, position: int) -> int:
        return scan(self._areas, self._members, self._ring, self._places, rows, position)

    def _respond(self, number: int) -> None:
        area = self._areas[number]
        area["call"] = False
        if not area["apart"]:
            self._ledger.close(self._owners.pop(number), "separation", area["newest"])
            return
        places = area["first"] + np.flatnonzero(self._members["compared"][area["first"] : area["stop"]])
        self._members["involved"][places] = True
        members, samples = self._members[places], self._ring[(area["next"] - 1) % len(self._ring), places]
        offsets = samples["angle"] - members["reference"]
        heading = offsets + LOOK_AHEAD_S * samples["speed"]
        order = np.argsort(-heading, kind="stable")
        parts = np.split(order, [np.diff(heading[order]).argmin() + 1])
        ahead, behind = (sorted(self._names[place] for place in places[part]) for part in parts)
        first, last = offsets.argmax(), offsets.argmin()
        angle, slip = np.ptp(offsets), float(samples["speed"][first] - samples["speed"][last]) / 360
        smaller, outwards = (parts[0], 1) if len(ahead) <= len(behind) else (parts[1], -1)
        self._owners[number] = owner = self._names[places[smaller[(outwards * offsets[smaller]).argmax()]]]
        start = min(members["left"][first], members["left"][last], area["newest"])
        text = (
            f"{_listed(ahead)} ran ahead of {_listed(behind)} by {angle:.0f}° since they were last in step, "
            f"and {slip:.1f} Hz faster; check the ties between them and their out-of-step protection."
        )
        details = {"groups": [ahead, behind], "angle_deg": round(float(angle), 1), "slip_hz": round(slip, 2)}
        self._ledger.open(owner, "separation", start, area["newest"], text, **details)
