"""Which configuration holds for one C37.118 stream, and how far it can be trusted."""

import math
from collections.abc import Sequence

from rotorwatch.devices.wire.c37118 import Block, Configuration, Data, Kind, Phasor
from rotorwatch.devices.wire.c37118_quality import CONFIGURATION_CHANGE
from rotorwatch.devices.wire.selection import Channel

MISREAD_WARNING_S = 60


def _short(name: str) -> str:
    """As much of a name as CFG-2 has room for."""
    return name.encode()[:16].decode(errors="replace").strip()


def _phasors(configuration: Configuration) -> list[Phasor]:
    return [phasor for station in configuration.stations for phasor in station.phasors]


def _names(configuration: Configuration) -> list[str]:
    names = [station.name for station in configuration.stations] + [phasor.name for phasor in _phasors(configuration)]
    return [_short(name) for name in names]


def _same_scales(one: Configuration, other: Configuration) -> bool:
    pairs = zip(_phasors(one), _phasors(other), strict=False)
    return all(math.isclose(a.scale, b.scale, rel_tol=1e-4, abs_tol=1e-5) for a, b in pairs)


def _angles(configuration: Configuration) -> list[float]:
    return [phasor.angle for phasor in _phasors(configuration)]


def same_outline(one: Configuration, other: Configuration) -> bool:
    """Whether they agree in all that a device's CFG-2 and CFG-3 must: layout, kinds of phasor, rate and CFGCNT."""

    def outline(each: Configuration) -> tuple[object, ...]:
        stations = [
            (s.idcode, s.change_count, s.nominal_hz, s.polar, [phasor.is_current for phasor in s.phasors])
            for s in each.stations
        ]
        return each.layout.format, each.rate, each.time_base, stations

    return outline(one) == outline(other)


class StreamState:
    """`unconfirmed` stands from an edge of the change bit, and `unreadable` from a bad frame, to a configuration."""

    def __init__(self, configuration: Configuration, kind: Kind) -> None:
        self._second = configuration if kind == Kind.CFG2 else None
        self._third = configuration if kind == Kind.CFG3 else None
        self.unconfirmed = self.unreadable = False
        self._change_bits: dict[int, int] = {}
        self._replaced = False  # since the change bit last moved, or was clear
        self._offset_doubt = ""
        self._used: Configuration | None = None
        self._used_unconfirmed = self._refined = False
        self._misread_frames = 0  # for which the warning still stands
        self.latest: Data | None = None
        self._adopt(configuration)

    def configure(self, configuration: Configuration, kind: Kind) -> None:
        self.unconfirmed = self.unreadable = False
        refines = False
        if kind == Kind.CFG3:
            refines = not self._third and same_outline(configuration, self.configuration)
            renamed = self._third and _names(configuration) != _names(self._third)
            if renamed or not same_outline(configuration, self.configuration):
                self._second = None
            self._third, self._offset_doubt = configuration, ""
        else:
            if self._third and not self._leaves_standing(configuration, self._third):
                if any(_angles(self._third)):
                    self._offset_doubt = "a changed CFG-2 has replaced a CFG-3 that had angle offsets"
                self._third = None
            self._second = configuration
        current = self._third or configuration
        if current != self.configuration:
            self._replaced |= not refines
            self._refined, self.latest = refines and self._used == self.configuration, None
        self._adopt(current)

    def _leaves_standing(self, second: Configuration, third: Configuration) -> bool:
        if second == self._second:
            return True
        # Not every device counts its changes, so a CFG-2 with new scales is a change even under the same CFGCNT.
        rescaled = self._second and not _same_scales(second, self._second) and not _same_scales(second, third)
        return same_outline(second, third) and _names(second) == _names(third) and not rescaled

    def _adopt(self, configuration: Configuration) -> None:
        """A PMU or channel answers to its name in CFG-2 too, which may be shorter."""
        self.configuration = configuration
        pairs = list(zip(configuration.stations, (self._second or configuration).stations, strict=True))
        self.names = [(station.name, _short(other.name)) for station, other in pairs]
        self.offers = [
            [
                Channel(p.name, "current" if p.is_current else "voltage", p.phase, alias=_short(q.name))
                for p, q in zip(station.phasors, other.phasors, strict=True)
            ]
            for station, other in pairs
        ]

    def refuse(self, kind: Kind) -> None:
        """One came that cannot be read, so the last may no longer hold. But CFG-2 can do without CFG-3."""
        self.unreadable |= kind == Kind.CFG2 or not self._second

    def miss_cfg3(self) -> None:
        """A frame of that type has come, whether or not it could be used."""
        if not self._third:
            self._offset_doubt = "its CFG-3 is incomplete or cannot be read"

    def watch_changes(self, blocks: Sequence[Block], filler: int) -> bool:
        """Whether the change bit moved. Blocks with a `filler` bit in STAT say nothing about their PMU's.

        Devices differ on which edge of the bit the change comes at, and a new scale does not show in the size.
        """
        bits = {i: block.stat & CONFIGURATION_CHANGE for i, block in enumerate(blocks) if not block.stat & filler}
        edge = any(self._change_bits.get(i, bit) != bit for i, bit in bits.items())
        self._change_bits |= bits
        self.unconfirmed |= edge and not self._replaced
        if edge or not any(bits.values()):
            self._replaced = False
        return edge

    def use(self, data: Data) -> None:
        """Note that a frame goes to the units, and whether the ones before it have turned out to be misread."""
        used, current = self._used, self.configuration
        self._misread_frames = max(0, self._misread_frames - 1)
        if used and used is not current and (self._used_unconfirmed or self._refined):
            renamed = not self._refined and _names(used) != _names(current)
            if renamed or _angles(used) != _angles(current) or not _same_scales(used, current):
                self._misread_frames = math.ceil(MISREAD_WARNING_S * current.rate)
        self._used, self._used_unconfirmed, self._refined, self.latest = current, self.unconfirmed, False, data

    def warnings(self) -> dict[str, str]:
        found = {}
        if self.unconfirmed and self._used_unconfirmed:
            found["configuration"] = (
                "STAT announced a configuration change, and frames are read with the old configuration until the "
                "source sends one; if a scale or the order of the channels has changed, the estimates are wrong"
            )
        if self._offset_doubt:
            found["angle_offset"] = (
                f"{self._offset_doubt}, so no offset is applied and the angles may be wrong; "
                "have the source send its CFG-3"
            )
        if self._misread_frames:
            found["misread"] = (
                "a configuration came late, with other scales, angle offsets or channels than the frames before it "
                "were read with; do not trust the estimates from those frames"
            )
        return {code: f"stream IDCODE {self.configuration.idcode}: {text}" for code, text in found.items()}
