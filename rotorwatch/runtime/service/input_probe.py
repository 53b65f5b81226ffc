"""Listening to a site's inputs for a while, without publishing or disturbing a running service."""

import asyncio
import time

import aiomqtt

from rotorwatch.errors import RotorwatchError
from rotorwatch.runtime.service.devices import device_clients
from rotorwatch.runtime.service.site_estimator import SiteEstimator
from rotorwatch.runtime.transport.broker import BrokerAccess, input_topic


async def probe_inputs(estimator: SiteEstimator, broker: BrokerAccess | None, seconds: float) -> None:
    """Feed the estimator for `seconds`. Raises RotorwatchError if the broker cannot be used."""
    connections = estimator.site.connections
    topics = [(source, c.settings.topic) for source, c in enumerate(connections) if c.settings.topic]

    if estimator.site.fleet:
        topics.append((-1, input_topic(estimator.site.fleet.name)))

    starting = [set(connection.units) for connection in connections]

    def receive(source: int, payload: bytes) -> None:
        if source < 0:
            estimator.receive_table(payload, time.time())
            return
        estimator.receive(source, payload, time.time())
        # Joining a running stream costs frames until its configuration comes. They are counted, but are no fault.
        for index in [index for index in starting[source] if any(estimator.engine.fates(index).values())]:
            starting[source].remove(index)
            if (reasons := estimator.reviewers[index].drops.keys()) and reasons <= {"no_configuration", "no_channel"}:
                estimator.review(index)

    async def subscribe(broker: BrokerAccess) -> None:
        try:
            async with broker.client(max_queued_incoming_messages=10_000) as client:
                for _, topic in topics:
                    await client.require_subscription(topic)
                async for message in client.messages:
                    for source, topic in topics:
                        if message.topic.matches(topic):
                            receive(source, message.payload)
        except aiomqtt.MqttError as error:
            raise RotorwatchError(f"broker {broker}: {error}") from None

    work = [device.run() for device in device_clients(estimator.site, receive, estimator.count_dropped).values()]
    work += [subscribe(broker)] if broker else []
    failed, running = await asyncio.wait(
        [asyncio.create_task(part) for part in work], timeout=seconds, return_when=asyncio.FIRST_EXCEPTION
    )
    for task in running:
        task.cancel()
    await asyncio.gather(*running, return_exceptions=True)
    for task in failed:
        task.result()
