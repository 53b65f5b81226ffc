"""The demo's live part: a broker, the service, a publisher and a listener, all in this process."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import aiomqtt
import msgspec

from rotorwatch.cli.common import note
from rotorwatch.design.file import Design
from rotorwatch.errors import RotorwatchError
from rotorwatch.replay.log import Packets
from rotorwatch.replay.publisher import publish
from rotorwatch.runtime.service.site import Site
from rotorwatch.runtime.service.site_file import ServiceSettings
from rotorwatch.runtime.service.supervisor import Service
from rotorwatch.runtime.transport.broker import output_topic
from rotorwatch.runtime.transport.embedded_broker import embedded_broker

PATIENCE_S, DRAIN_S = 30.0, 0.3

Hear = Callable[[dict[str, Any]], None]


async def stream(
    design: Design, packets: Iterable[Packets], speed: float, record: Path, on_estimate: Hear, on_event: Hear
) -> None:
    """Play the packets to the service, and hand on what a subscriber gets from it."""
    name, online, drained = design.unit.name, asyncio.Event(), asyncio.Event()

    def on_status(status: dict[str, Any]) -> None:
        (online if status["state"] == "online" else drained).set()

    hearers = {"estimate": on_estimate, "event": on_event, "status": on_status}

    async def listen(client: aiomqtt.Client) -> None:
        async for message in client.messages:
            hearers[message.topic.value.rpartition("/")[2]](msgspec.json.decode(message.payload))

    async with contextlib.AsyncExitStack() as stack:
        # The service's log would only repeat the events and the report's warnings.
        logging.getLogger("rotorwatch").addHandler(quiet := logging.NullHandler())
        stack.callback(logging.getLogger("rotorwatch").removeHandler, quiet)
        broker = await stack.enter_async_context(embedded_broker())
        service = Service(Site.of_designs([design], ServiceSettings(clock="stream", record=str(record))), broker)
        client = await stack.enter_async_context(broker.client())
        await client.subscribe([(output_topic(name, leaf), 0) for leaf in hearers])
        serving, listening = asyncio.create_task(service.run()), asyncio.create_task(listen(client))
        try:
            try:
                await asyncio.wait_for(online.wait(), PATIENCE_S)
                await publish(packets, name, broker, speed, stamps="log", note=note)
                await asyncio.sleep(DRAIN_S)
            finally:
                service.stop()
                await serving
            if listening.done():
                listening.result()
            await asyncio.wait_for(drained.wait(), PATIENCE_S)
        except TimeoutError:
            raise RotorwatchError(f"the service was not heard through the demo's broker at {broker}") from None
        finally:
            listening.cancel()
