"""A log played to a broker, as its PMU would have sent it."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Iterable

import aiomqtt
import msgspec

from rotorwatch.devices.frames import TIME
from rotorwatch.devices.wire.json_packets import encode_frame
from rotorwatch.errors import RotorwatchError
from rotorwatch.replay.log import Packets
from rotorwatch.runtime.engine.kernels.buffer import SILENCE_S
from rotorwatch.runtime.transport.broker import BrokerAccess, input_topic, output_topic
from rotorwatch.runtime.transport.mqtt_client import Client

RETAINED_WAIT_S = 0.3


async def _served_on_wall_clock(client: Client, name: str) -> bool:
    topics = [output_topic(name, "status"), output_topic(name, "health")]
    said: dict[str, object] = {}
    for topic in topics:
        await client.subscribe(topic)
    with contextlib.suppress(TimeoutError, msgspec.DecodeError, RecursionError):
        async with asyncio.timeout(RETAINED_WAIT_S):
            async for message in client.messages:
                if message.topic.value in topics:
                    said |= msgspec.json.decode(message.payload, type=dict[str, object])
                if "state" in said and "clock" in said:
                    break
    await client.unsubscribe(topics)
    return said.get("state") == "online" and said.get("clock") == "wall"


async def publish(
    chunks: Iterable[Packets], name: str, broker: BrokerAccess, speed: float, stamps: str, note: Callable[[str], None]
) -> int:
    """Send each packet at its arrival time; gives the number sent. `stamps` is log, now or auto."""
    sent, topic = 0, input_topic(name)
    try:
        async with broker.client(max_queued_incoming_messages=100) as client:
            if stamps == "auto" and await _served_on_wall_clock(client, name):
                if speed == 1:
                    stamps = "now"
                    note(f"{name} is served on the wall clock, so the stamps are moved to the present.")
                else:
                    note(f"{name} is served on the wall clock and will drop these packets; run it with --clock stream.")
            previous, origin, start, shift = -math.inf, 0.0, 0.0, 0
            for packets in chunks:
                for frame, due in zip(packets.frames, packets.delivery.tolist(), strict=True):
                    if not math.isfinite(due):
                        continue
                    if due - previous > SILENCE_S:  # the start, or a gap that nobody would sit through
                        # Whole seconds keep the stamps on their grid.
                        shift = math.ceil(time.time() - due) if stamps == "now" else 0
                        origin, start = due, time.monotonic() + (due + shift - time.time() if stamps == "now" else 0)
                    previous = due
                    # Absolute deadlines, since sleeping for a period at a time drifts.
                    await asyncio.sleep(start + (due - origin) / speed - time.monotonic())
                    values = frame.tolist()
                    values[TIME] += shift
                    await client.publish(topic, encode_frame(values))
                    sent += 1
    except aiomqtt.MqttError as error:
        progress = f"lost after {sent} packets ({error}); check that it is running"
        raise RotorwatchError(f"broker {broker}: {progress if sent else error}") from None
    return sent
