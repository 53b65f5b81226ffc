"""A faulty link between real equipment and the estimator, over UDP, TCP or MQTT. Each runs until it is cancelled."""

import asyncio
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field

import aiomqtt

from rotorwatch.devices.wire.c37118_stream import Splitter
from rotorwatch.errors import InputError, RotorwatchError
from rotorwatch.rig.faults import MAX_IN_FLIGHT, Faults
from rotorwatch.rig.relay import Relay
from rotorwatch.runtime.transport.addresses import Address, parse_url
from rotorwatch.runtime.transport.broker import BrokerAccess, require_topic
from rotorwatch.runtime.transport.endpoint import Endpoint, has_room

MAX_CLIENTS = 8
CONNECT_S = 5.0


@dataclass
class Proxy:
    """Faults act from source to destination; what comes back is left alone. `note` hears when it is ready."""

    faults: Faults
    nominal_hz: float | None
    note: Callable[[str], None]
    counts: Counter[str] = field(default_factory=Counter)

    async def between(self, source_url: str, destination_url: str) -> None:
        source = parse_url(source_url, ["udp-listen", "udp", "tcp"])
        partner = {"udp-listen": "udp", "udp": "udp-listen", "tcp": "tcp-listen"}[source.scheme]
        try:
            destination = parse_url(destination_url, [partner])
        except InputError as error:
            raise InputError(f"the destination of a {source.scheme}:// source: {error}") from None
        if source[1:] == destination[1:]:
            raise InputError("the source and the destination are one address; give each its own")
        await (self._tcp if source.scheme == "tcp" else self._udp)(source, destination)

    async def topics(self, broker: BrokerAccess, source: str, destination: str) -> None:
        require_topic(source)
        require_topic(destination)
        if source == destination:
            raise InputError("the source and the destination are one topic; give each its own")
        try:
            async with broker.client(max_queued_incoming_messages=MAX_IN_FLIGHT) as client:

                def forward(payload: bytes) -> bool:
                    try:
                        client.publish_nowait(destination, payload)
                    except aiomqtt.MqttError:
                        return False
                    return True

                await client.require_subscription(source)
                self.note("ready")
                with self._relay(forward) as relay:
                    async for message in client.messages:
                        relay.take(bytes(message.payload))
        except aiomqtt.MqttError as error:
            raise RotorwatchError(f"the broker at {broker}: {error}") from None

    def _relay(self, forward: Callable[[bytes], bool]) -> "closing[Relay]":
        return closing(Relay(self.faults, self.nominal_hz, self.counts, forward))

    async def _udp(self, source: Address, destination: Address) -> None:
        with (
            closing(await Endpoint(lambda _: None).open(destination)) as far,
            self._relay(far.send) as relay,
            closing(await Endpoint(relay.take).open(source)) as near,
        ):
            far.receive = lambda payload: self.counts.update(["returned" if near.send(payload) else "undeliverable"])
            self.note("ready")
            await asyncio.Future()

    async def _tcp(self, source: Address, destination: Address) -> None:
        clients: set[asyncio.Task[None]] = set()

        def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            if len(clients) >= MAX_CLIENTS:
                self.counts["clients_refused"] += 1
                writer.close()
                return
            clients.add(task := asyncio.create_task(self._serve(source, reader, writer)))
            task.add_done_callback(clients.discard)

        with closing(await asyncio.start_server(accept, destination.host, destination.port)):
            self.note("ready")
            try:
                await asyncio.Future()
            finally:
                for task in clients:
                    task.cancel()
                await asyncio.gather(*clients, return_exceptions=True)

    async def _serve(self, source: Address, commands: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        """Each client gets its own connection to the PMU, and its own link."""

        def forward(payload: bytes) -> bool:
            if not has_room(client.transport):
                return False
            client.write(payload)
            return True

        async def carry_commands() -> None:
            with closing(pmu), suppress(OSError):  # closing also ends the loop below
                while data := await commands.read(4096):
                    pmu.write(data)
                    await pmu.drain()

        with closing(client), self._relay(forward) as relay, ExitStack() as stack:
            try:
                async with asyncio.timeout(CONNECT_S):
                    frames, pmu = await asyncio.open_connection(source.host, source.port)
                stack.callback(pmu.close)
                stack.callback(asyncio.create_task(carry_commands()).cancel)
                splitter = Splitter()
                while data := await frames.read(65536):
                    for piece in splitter.feed(data):
                        relay.take(piece)
                await relay.drain()
            except OSError as error:
                self.counts["connections_failed"] += 1
                self.note(f"the PMU at {source.host}:{source.port}: {str(error) or 'no answer'}")
