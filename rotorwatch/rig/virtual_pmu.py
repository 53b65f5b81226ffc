"""A plant served in real time, as a C37.118 device or over MQTT, with set-points coming back."""

import asyncio
import cmath
import itertools
import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import IO

import msgspec

from rotorwatch.devices.frames import Frame
from rotorwatch.devices.machines.plant import TRUTH_KEYS, Plant
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.wire import c37118
from rotorwatch.devices.wire.json_packets import encode_frame
from rotorwatch.errors import InputError, RotorwatchError
from rotorwatch.runtime.transport.addresses import binding, parse_url
from rotorwatch.runtime.transport.broker import BrokerAccess, input_topic, output_topic
from rotorwatch.runtime.transport.c37118_server import C37118Server
from rotorwatch.runtime.transport.endpoint import Endpoint
from rotorwatch.runtime.transport.mqtt_connection import MqttConnection

BROKER_WAIT_S = 10.0
HEADER = "rotorwatch virtual PMU: simulated data"


def configuration_of(unit: Unit, idcode: int) -> c37118.Configuration:
    if not unit.reads_phasors:
        raise InputError("the infinite-bus model has no phasors to send as C37.118; use --broker")
    hertz = unit.machine.frequency_hz
    if hertz not in (50, 60) or unit.pmu.rate % 1:
        raise InputError("C37.118 needs a frequency_hz of 50 or 60 and a whole pmu.rate; change them, or use --broker")
    phasors = c37118.Phasor("V1", phase="positive"), c37118.Phasor("I1", True, phase="positive")
    analogs = (c37118.Analog("EFD"),) if unit.pmu.field_voltage else ()
    name = unit.name.encode()[:16].decode(errors="ignore")
    station = c37118.Station(name, idcode, phasors, analogs, nominal_hz=round(hertz))
    return c37118.Configuration(idcode, (station,), unit.pmu.rate)


class VirtualPmu:
    """Open its channels with the methods that take a stack, which will close them, and then `run`."""

    def __init__(self, plant: Plant, note: Callable[[str], None]) -> None:
        self.plant, self._note = plant, note
        self.counts: Counter[str] = Counter()
        self._outlets: list[Callable[[Frame, dict[str, float]], object]] = []
        self._stopping = False

    def stop(self) -> None:
        self._stopping = True

    def take_set_points(self, payload: bytes) -> None:
        try:
            self.plant.set_points(**msgspec.json.decode(payload, type=dict[str, float]))
            self.counts["set-points_taken"] += 1
        except (ValueError, msgspec.DecodeError) as error:
            if not self.counts["set-points_refused"]:
                self._note(f"a set-point was refused, and later ones will only be counted: {error}")
            self.counts["set-points_refused"] += 1

    async def serve_c37118(self, stack: AsyncExitStack, urls: list[str], idcode: int) -> None:
        unit, before = self.plant.unit, self.plant.unit.machine.frequency_hz
        server = C37118Server(configuration_of(unit, idcode), HEADER)
        stack.callback(server.close)
        for url in urls:
            self._note(f"C37.118 with IDCODE {idcode} on {url[:3]} port {await server.listen(url)}")

        def send(frame: Frame, _: dict[str, float]) -> None:
            nonlocal before
            voltage = cmath.rect(frame.v_mag_kv * 1e3, math.radians(frame.v_ang_deg))
            current = cmath.rect(frame.i_mag_a, math.radians(frame.i_ang_deg))
            rocof, before = (frame.freq_hz - before) * unit.pmu.rate, frame.freq_hz
            analogs = (frame.efd_pu,) if unit.pmu.field_voltage else ()
            server.send(c37118.Data(frame.time, (c37118.Block(0, (voltage, current), frame.freq_hz, rocof, analogs),)))

        self._outlets.append(send)

    async def serve_mqtt(self, stack: AsyncExitStack, broker: BrokerAccess) -> None:
        name = self.plant.unit.name
        frames, truths, status = input_topic(name), output_topic(name, "truth"), output_topic(name, "simulator")
        mqtt = MqttConnection(broker, name, status, {output_topic(name, "set-points"): self.take_set_points})
        running = await stack.enter_async_context(self._running(mqtt))
        deadline = time.monotonic() + BROKER_WAIT_S
        while not (mqtt.online or self._stopping or running.done()):
            if time.monotonic() > deadline:
                raise RotorwatchError(f"broker {broker}: no connection; check that it is running")
            await asyncio.sleep(0.01)
        if mqtt.online:
            self._note(f"frames on {frames} at {broker}")

        def send(frame: Frame, truth: dict[str, float]) -> None:
            mqtt.send(frames, encode_frame(list(frame)))
            mqtt.send(truths, msgspec.json.encode(truth))

        self._outlets.append(send)

    @asynccontextmanager
    async def _running(self, mqtt: MqttConnection) -> AsyncIterator[asyncio.Task[None]]:
        task = asyncio.create_task(mqtt.run())
        task.add_done_callback(lambda _: self.stop())
        try:
            yield task
        finally:
            mqtt.stop()
            await task
            self.counts["messages_unsent"] = mqtt.unsent

    async def listen_for_set_points(self, stack: AsyncExitStack, url: str) -> None:
        with binding(url):
            udp = await Endpoint(self.take_set_points).open(parse_url(url, ("udp-listen",), any_port=True))
        stack.callback(udp.close)
        self._note(f"set-points on port {udp.port}")

    def on_frame(self, outlet: Callable[[Frame, dict[str, float]], None]) -> None:
        self._outlets.append(outlet)

    def write_truth(self, file: IO[bytes]) -> None:
        file.write(f"{','.join(TRUTH_KEYS)}\n".encode())
        self._outlets.append(lambda _, truth: file.write(f"{','.join(map(repr, truth.values()))}\n".encode()))

    async def run(self, forever: bool) -> None:
        plant, now = self.plant, time.time()
        epoch = math.ceil(now)
        start = time.monotonic() + epoch - now + plant.latency
        for _ in itertools.count() if forever else range(plant.frames):
            # Stepping before the wait keeps a set-point from acting on a time before it came.
            frame, truth = plant.step()
            due = start + frame.time  # absolute, since sleeping for a period at a time drifts
            await asyncio.sleep(due - time.monotonic())
            if self._stopping:
                return
            self.counts["frames_late"] += time.monotonic() - due > 1 / plant.unit.pmu.rate
            truth["time"] = stamp = epoch + frame.time
            for outlet in self._outlets:
                outlet(frame._replace(time=stamp), truth)
            self.counts["frames"] += 1
