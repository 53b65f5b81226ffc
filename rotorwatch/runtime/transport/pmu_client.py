"""Asks a PMU or concentrator for its stream, and keeps it coming."""

import asyncio
import itertools
import logging
import math
import time
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress

from rotorwatch.devices.wire import c37118
from rotorwatch.devices.wire.c37118 import Command, Configuration, Envelope, Kind
from rotorwatch.devices.wire.c37118_fragments import CONFIGURATION_KINDS, ConfigurationReader
from rotorwatch.devices.wire.c37118_stream import Splitter
from rotorwatch.errors import InputError
from rotorwatch.runtime.transport.addresses import cause, parse_url
from rotorwatch.runtime.transport.endpoint import Endpoint
from rotorwatch.runtime.transport.udp_port import Dropped, UdpPort, overflow_counter

SILENCE_S = 5.0
REQUEST_INTERVAL_S = 1.0
CFG3_WAIT_S = 1.0  # and three times that for a device that has shown that it has one
CFG3_HANG_UPS = 2  # one could be chance, and would cost the angle offsets
FIRST_RETRY_S = 0.25
LAST_RETRY_S = 10.0
MAX_HELD_FRAMES = 1024

log = logging.getLogger("rotorwatch")


class PmuClient:
    """Asks for CFG-2, then for CFG-3, which alone has the angle offsets, and then turns data on.

    With `data_port` the data comes there, and the TCP connection is dialled again whenever a command needs it.
    Data that comes while CFG-3 is awaited is dropped, or with `holds_data` delivered after it.
    """

    def __init__(
        self,
        url: str,
        idcode: int,
        deliver: Callable[[bytes], None],
        wants_configuration: Callable[[], bool],
        label: str,
        dropped: Dropped,
        *,
        data_port: UdpPort | None = None,
        holds_data: bool = False,
    ) -> None:
        self._address = parse_url(url, ("tcp", "udp"))
        if not 0 <= idcode <= 65535:
            raise InputError(f"idcode = {idcode} must be between 0 and 65535")
        self._idcode, self._deliver, self._wants_configuration = idcode, deliver, wants_configuration
        self._label, self._dropped, self._data_port = f"{label} ({url})", dropped, data_port
        self._can_be_lost = self._address.scheme == "udp" or data_port is not None  # a request, or its answer
        self._most_held = MAX_HELD_FRAMES if holds_data else 0
        self._endpoint: Endpoint | None = None
        self._news = asyncio.Event()
        self._retry_s, self._reported = FIRST_RETRY_S, False
        self._hang_ups, self._has_cfg3 = 0, False
        self._begin()
        if data_port:
            data_port.add_reader(lambda frame: self._receive([frame]), dropped, idcode)

    def _begin(self) -> None:
        """The state of one conversation."""
        self.connected = False  # data has been turned on
        self._reader = ConfigurationReader()
        self._cfg2: Configuration | None = None
        self._configured = self._requested = self._data_came = False
        self._asks_cfg3, self._cfg3_unanswered = self._hang_ups < CFG3_HANG_UPS, False
        self._held: list[bytes] | None = None  # a list while CFG-3 is awaited
        self._silent_s, self._next_request = 0.0, -math.inf

    async def run(self) -> None:
        """Until cancelled. Raises RotorwatchError only if the data port cannot be bound."""
        async with self._data_port.bound(self._label) if self._data_port else nullcontext():
            while True:
                try:
                    await self._converse()
                except OSError as error:
                    pause = self._pause_after(error)
                except asyncio.CancelledError:
                    await self._redial_to_stop()
                    raise
                finally:
                    self._hang_up()
                await asyncio.sleep(pause)

    def reply(self, payload: bytes) -> None:
        raise OSError("a PMU takes only commands")

    async def _converse(self) -> None:
        """Ends in OSError."""
        await self._fetch_configuration()
        await self._turn_on()
        while True:
            await self._until(self._needs_configuration)
            await self._fetch_configuration()

    def _pause_after(self, error: OSError) -> float:
        if self._endpoint:  # it answered the call, so this says something about the device
            self._hang_ups = self._hang_ups + 1 if self._cfg3_unanswered else 0
        if self._cfg3_unanswered and self._configured and not self.connected:
            if self._hang_ups == CFG3_HANG_UPS:
                log.info("%s: hangs up when asked for CFG-3; going on with CFG-2", self._label)
            return FIRST_RETRY_S
        if not self._reported:
            log.warning("%s: %s; trying again until it answers", self._label, cause(error))
        pause, self._retry_s, self._reported = self._retry_s, min(2 * self._retry_s, LAST_RETRY_S), True
        return pause

    @property
    def _may_stop_data(self) -> bool:
        """Others may be listening to a group."""
        return not (self._data_port and self._data_port.address.is_group)

    async def _redial_to_stop(self) -> None:
        if self._data_port and self.connected and self._may_stop_data:
            with suppress(OSError):
                await self._dial(REQUEST_INTERVAL_S)

    def _hang_up(self) -> None:
        if self._endpoint:
            if self._may_stop_data:
                self._endpoint.send(c37118.encode_command(self._idcode, Command.DATA_OFF, time.time()))
            self._endpoint.close()
        self._drop_early(len(self._held or ()))
        self._endpoint = None
        self._begin()

    async def _dial(self, seconds: float) -> Endpoint:
        if not self._endpoint or (self._data_port and self._endpoint.ended.done()):
            cut = Splitter().feed if self._address.scheme == "tcp" else c37118.split
            endpoint = Endpoint(lambda data: self._receive(cut(data)), overflow_counter(self._dropped))
            endpoint.ended.add_done_callback(lambda _: self._news.set())
            async with asyncio.timeout(seconds):
                self._endpoint = await endpoint.open(self._address)
        return self._endpoint

    async def _send(self, command: Command) -> None:
        endpoint = await self._dial(SILENCE_S)
        self._cfg3_unanswered |= command == Command.SEND_CFG3
        endpoint.send(c37118.encode_command(self._idcode, command, time.time()))

    async def _until(self, done: Callable[[], bool], seconds: float = math.inf) -> bool:
        """Whether it came about in time. Raises OSError if the device hangs up or falls silent first."""
        while not done():
            if self._endpoint and self._endpoint.ended.done() and not self._data_port:
                error = self._endpoint.ended.result()
                raise error if isinstance(error, OSError) else OSError("closed by the PMU; check the idcode")
            if self._silent_s > SILENCE_S:
                missing = "data" if self._configured else "configuration"
                where = f", which must name UDP port {self._data_port.address.port}" if self._data_port else ""
                raise OSError(
                    f"no {missing} for {SILENCE_S:g} s; check the idcode and the PMU's output settings{where}"
                )
            if seconds <= 0:
                return False
            step, started = min(seconds, REQUEST_INTERVAL_S / 4), time.monotonic()
            self._news.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(step):
                    await self._news.wait()
            # Time for which this process was paused is not the device's silence.
            waited = min(time.monotonic() - started, step)
            seconds, self._silent_s = seconds - waited, self._silent_s + waited
        return True

    def _needs_configuration(self) -> bool:
        return self._held is not None or (self._wants_configuration() and time.monotonic() >= self._next_request)

    async def _fetch_configuration(self) -> None:
        requests = [Command.SEND_CFG2, Command.SEND_CFG3] if self._asks_cfg3 else [Command.SEND_CFG2]
        if self._configured and not self._cfg2:  # it has answered only the other request
            requests.reverse()
        self._requested, turns = self._held is None, itertools.cycle(requests)
        while self._requested:
            self._next_request = time.monotonic() + REQUEST_INTERVAL_S
            await self._send(next(turns))
            await self._until(lambda: not self._requested, REQUEST_INTERVAL_S)
        if self._held is not None:
            await self._await_cfg3()

    async def _await_cfg3(self) -> None:
        halves = 0
        while halves < (6 if self._has_cfg3 else 2):
            if not halves or self._can_be_lost:
                await self._send(Command.SEND_CFG3)
            if await self._until(lambda: self._held is None, CFG3_WAIT_S / 2):
                return
            halves += 1
        self._asks_cfg3 = self._has_cfg3
        self._release()

    async def _turn_on(self) -> None:
        await self._send(Command.DATA_ON)
        self.connected, self._silent_s = True, 0.0
        if self._data_port and not await self._until(lambda: self._data_came, REQUEST_INTERVAL_S / 2):
            with suppress(OSError):  # the relay may have been closing the connection as the command left
                if self._endpoint and self._endpoint.ended.done():
                    await self._send(Command.DATA_ON)

    def _receive(self, pieces: Iterable[bytes]) -> None:
        for piece in pieces:
            try:
                envelope = c37118.decode_envelope(piece)
            except ValueError:
                envelope = None
            if envelope and envelope.kind == Kind.DATA:
                self._take_data(piece)
                continue
            self._deliver(piece)
            if envelope and envelope.kind in CONFIGURATION_KINDS:
                self._take_configuration(envelope)
        if self._needs_configuration():
            self._news.set()

    def _take_data(self, frame: bytes) -> None:
        # The configuration may have changed during an outage, so the old one must not read these.
        if not self._configured:
            return self._drop_early(1)
        self._silent_s = 0.0
        if self._held is None:
            self._pass_on(frame)
        elif len(self._held) < self._most_held:
            self._held.append(frame)
        else:
            self._drop_early(1)

    def _pass_on(self, frame: bytes) -> None:
        if self._reported:
            log.info("%s: receiving again", self._label)
        self._retry_s, self._reported, self._data_came, self._cfg3_unanswered = FIRST_RETRY_S, False, True, False
        self._deliver(frame)

    def _take_configuration(self, envelope: Envelope) -> None:
        if envelope.kind == Kind.CFG3:
            self._has_cfg3, self._asks_cfg3, self._cfg3_unanswered = True, True, False
        try:
            configuration = self._reader.read(envelope)
        except ValueError:  # the decoder reports it
            if envelope.kind == Kind.CFG3 and not self._can_be_lost:
                self._release()
            return
        if not configuration:
            return
        if envelope.kind == Kind.CFG3:
            self._release()
        else:
            if configuration != self._cfg2 and self._held:
                self._drop_early(len(self._held))
                self._held.clear()
            if self._asks_cfg3 and (self._requested or configuration != self._cfg2):
                self._held = self._held or []
            self._cfg2 = configuration
        if not self._configured:
            self._silent_s = 0.0
        self._configured, self._requested = True, False
        self._news.set()

    def _release(self) -> None:
        held, self._held = self._held or [], None
        for frame in held:
            self._pass_on(frame)

    def _drop_early(self, count: int) -> None:
        if count:
            self._dropped("no_configuration", "data came while its configuration was being asked for", count)
