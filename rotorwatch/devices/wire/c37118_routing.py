"""The C37.118 streams on one connection, and which unit reads which."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain

from rotorwatch.devices.wire.c37118 import Configuration, Kind
from rotorwatch.devices.wire.c37118_state import StreamState
from rotorwatch.devices.wire.decoder_base import SENDER_MEMORY
from rotorwatch.devices.wire.selection import ChannelError, Device, listing

MAX_STREAMS = 256


@dataclass(eq=False)
class Stream:
    """`picks` has, for each unit that reads this stream, the positions of the PMUs that match its `pmu`."""

    state: StreamState
    picks: dict[int, list[int]] = field(default_factory=dict)
    matches: dict[int, tuple[int, list[int]]] = field(default_factory=dict)  # the same with a rank, before choosing
    heard: int = -SENDER_MEMORY  # the number of its last data frame on the connection
    has_own_data: bool = False


class Router:
    """Keeps MAX_STREAMS configurations, and as many IDCODEs of data that had none."""

    def __init__(self, pmus: Sequence[str | int | None]) -> None:
        self._pmus, self._count = pmus, 0
        self.streams: dict[int, Stream] = {}
        self._strangers: dict[int, int] = {}
        self._sources: list[list[Stream]] = [[] for _ in pmus]
        self._orphans = list(range(len(pmus)))

    def configure(self, configuration: Configuration, kind: Kind) -> None:
        if stream := self.streams.get(configuration.idcode):
            stream.state.configure(configuration, kind)
        else:
            stream = self.streams[configuration.idcode] = Stream(StreamState(configuration, kind))
        self._strangers.pop(configuration.idcode, None)
        before = stream.matches
        stream.matches = {unit: match for unit, pmu in enumerate(self._pmus) if (match := _match(pmu, stream.state))}
        changed = stream.matches != before
        if len(self.streams) > MAX_STREAMS:  # so that strangers displace each other, and no unit's stream
            idlest = min(self.streams, key=lambda key: (bool(self.streams[key].matches), self.streams[key].heard))
            changed |= bool(self.streams.pop(idlest).matches)
        if changed:
            self._choose()

    def _choose(self) -> None:
        best: dict[int, int] = {}
        for stream in self.streams.values():
            best |= {unit: max(rank, best.get(unit, 0)) for unit, (rank, _) in stream.matches.items()}
        self._sources = [[] for _ in self._pmus]
        for stream in self.streams.values():
            stream.picks = {unit: found for unit, (rank, found) in stream.matches.items() if rank == best[unit]}
            for unit in stream.picks:
                self._sources[unit].append(stream)
        self._orphans = [unit for unit, sources in enumerate(self._sources) if not sources]

    def hear(self, idcode: int) -> Stream | None:
        """Note a data frame, and give its stream if that has a configuration."""
        self._count += 1
        if stream := self.streams.get(idcode):
            stream.has_own_data = True
        elif not (stream := self._marked_by_pmu(idcode)):
            self._strangers.pop(idcode, None)
            self._strangers[idcode] = self._count
        while self._strangers:
            oldest, heard = next(iter(self._strangers.items()))
            if len(self._strangers) <= MAX_STREAMS and self._is_recent(heard):
                break
            del self._strangers[oldest]
        if stream:
            self._strangers.pop(idcode, None)
            stream.heard = self._count
        return stream

    def _marked_by_pmu(self, idcode: int) -> Stream | None:
        """Some devices mark their data with their only PMU's IDCODE, and their configuration with another."""
        found = [
            stream
            for stream in self.streams.values()
            if not stream.has_own_data
            and len(stations := stream.state.configuration.stations) == 1
            and stations[0].idcode == idcode
        ]
        return found[0] if len(found) == 1 else None

    def _is_recent(self, heard: int) -> bool:
        return heard > self._count - SENDER_MEMORY

    @property
    def strangers(self) -> list[int]:
        """The IDCODEs of recent data that had no configuration."""
        return list(self._strangers)

    def waiting_for(self, idcode: int) -> list[int]:
        """The units to which data without a configuration may belong; all, if it seems to be nobody's."""
        units = range(len(self._pmus))
        named = [unit for unit in units if self._pmus[unit] in (idcode, None)]
        return named or [unit for unit in self._orphans if self._pmus[unit] not in self._strangers] or list(units)

    def readers(self, stream: Stream, alone: bool) -> list[int]:
        """The units that a frame concerns. Unless the stream is `alone`, one whose PMU is not in it may yet find it."""
        taken = stream.picks and len(stream.state.configuration.stations) == 1
        lost = [] if not alone and (taken or self._strangers) else self._orphans
        return sorted([*stream.picks, *lost])

    def position(self, unit: int, stream: Stream) -> int:
        """Of the unit's PMU in the stream. Raises ChannelError unless exactly one of those now sending matches."""
        pmu = self._pmus[unit]
        count = sum(len(source.picks[unit]) for source in self._sources[unit] if self._is_recent(source.heard))
        count += len(self._strangers) if pmu is None else count and pmu in self._strangers
        if count == 1:
            return stream.picks[unit][0]
        stations = (station for each in self.streams.values() for station in each.state.configuration.stations)
        labels = (Device(station.name, station.idcode, (), ()).label for station in stations)
        offer = listing(chain(labels, (f"IDCODE {idcode}" for idcode in self._strangers)))
        cause = "several PMUs share this connection" if pmu is None else f"{count} PMUs match {pmu!r}"
        raise ChannelError(f"{cause}; set channels.pmu to one of: {offer}")


def _match(pmu: str | int | None, state: StreamState) -> tuple[int, list[int]] | None:
    """(rank, positions). The stream's IDCODE also names its only PMU, but counts for less than the PMU's own."""
    stations = state.configuration.stations
    found = [i for i, station in enumerate(stations) if pmu in (None, station.idcode, *state.names[i])]
    by_stream = pmu == state.configuration.idcode and len(stations) == 1
    return (2 * bool(found) + by_stream, found or [0]) if found or by_stream else None
