"""One run of a scenario: simulated frames go through the faulty link to the device, in lockstep or in real time."""

import asyncio
import math
import time
from collections import Counter
from contextlib import AbstractAsyncContextManager, ExitStack
from pathlib import Path

from rotorwatch.design.file import Design, load_design
from rotorwatch.devices.frames import Frame
from rotorwatch.devices.machines.plant import Plant
from rotorwatch.devices.machines.unit import Unit, load_unit
from rotorwatch.devices.wire.json_packets import encode_frame
from rotorwatch.errors import InputError, RotorwatchError
from rotorwatch.rig.answers import Answers
from rotorwatch.rig.device import DeviceError, Receive, Send, at_address, behind_broker, child, our_estimator
from rotorwatch.rig.faults import Faults, FaultyLink
from rotorwatch.rig.limits import Run
from rotorwatch.rig.scenario import Scenario
from rotorwatch.runtime.findings.counts import tally
from rotorwatch.runtime.transport.broker import BrokerAccess, input_topic, output_topic

TAIL_S = 1.0  # how long after the last frame, and the device's wait, an estimate is still taken
TICK_LEAD_S = 0.002  # a tick closes the deadlines of the next 1.5 ms, so one before a packet has to come sooner
OBJECTS_PER_DATAGRAM = 32
LISTED_EVENTS = 20


class Rig:
    """Simulates once, and designs once if the device is ours. `folder` is the scenario's; `scratch` is for the rig."""

    def __init__(self, scenario: Scenario, unit: Unit, folder: Path, scratch: Path) -> None:
        self.scenario, self.unit, self._scratch = scenario, unit, scratch
        device, plant = scenario.device, Plant(unit, scenario.simulation)
        self._broker = device.broker and BrokerAccess.from_settings(device.broker, folder)
        self._design_file = (folder / device.design if device.design else scratch / "design.json").resolve()
        with ExitStack() as stack:
            designer = None
            if not device.outside and not device.design:
                load_unit(source := folder / (device.unit or scenario.unit))
                designer = stack.enter_context(child(scratch, "design", source.resolve(), "-o", self._design_file))
                from rotorwatch.runtime.findings.watched_engine import WatchedEngine

                WatchedEngine([])  # meanwhile, compile into the cache that the estimator will read
            self._frames, self.truth = plant.run()
            if designer and (status := designer.process.wait()):
                raise (InputError if status in (2, 3) else RotorwatchError)(designer.last_words())
        self.design: Design | None = None if device.outside else load_design(self._design_file)
        usual = self.design.unit.link.max_delay_s if self.design else 0.0
        self.wait = usual if device.wait is None else device.wait

    async def run(self, faults: Faults) -> Run:
        answers, link = Answers(len(self._frames), self.unit.pmu.rate), FaultyLink[bytes](faults)
        facts, failure = [], None
        try:
            async with self._connect(answers) as send:
                if self.scenario.device.mode == "lockstep":
                    await self._lockstep(link, send, answers)
                else:
                    facts.append(await self._real_time(link, send, answers))
            if not answers.counts["matched"]:
                raise DeviceError("it gave no estimate for any frame; check its address, format, rate and clock")
            if answers.unreadable_events:
                raise DeviceError(f"{answers.unreadable_events} event(s) were not JSON with `kind` and `raised`")
        except DeviceError as error:
            failure = str(error)
        statuses = Counter(status or "unanswered" for status in answers.statuses)
        counts = {"packets": link.counts, "answers": answers.counts, "frames": statuses}
        facts += [f"{name}: {tally(kinds)}" for name, kinds in counts.items()]
        events = tuple(sorted(answers.events.values(), key=lambda event: event.raised))
        facts += [f"event: {event.kind} at {event.raised:.3f} s. {event.text}" for event in events[:LISTED_EVENTS]]
        return Run(self.truth, answers.columns, answers.statuses, answers.latency, facts, failure, events)

    def _connect(self, answers: Answers) -> AbstractAsyncContextManager[Send]:
        device, name = self.scenario.device, self.unit.name
        if self._broker:
            receivers: dict[str, Receive] = {device.estimates_topic or output_topic(name, "estimate"): answers.receive}
            if device.events_topic:
                receivers[device.events_topic] = answers.receive_event
            return behind_broker(self._broker, device.frames_topic or input_topic(name), receivers)
        if device.url:
            return at_address(device.url, answers.receive)
        lockstep = device.mode == "lockstep"
        return our_estimator(
            self._design_file, lockstep, self.wait, self._scratch, answers.receive, answers.receive_event
        )

    def _launch(self, link: FaultyLink[bytes], frame: Frame, epoch: float) -> None:
        stamped = link.faults.restamped(
            frame._replace(time=epoch + frame.time), frame.time, self.unit.machine.frequency_hz
        )
        link.send(encode_frame([float(value) for value in stamped]), frame.time)

    async def _lockstep(self, link: FaultyLink[bytes], send: Send, answers: Answers) -> None:
        rate, timeout, told = self.unit.pmu.rate, self.scenario.device.timeout_s, -math.inf
        for index in range(len(self._frames) + math.ceil((self.wait + TAIL_S) * rate)):
            if index < len(self._frames):
                self._launch(link, self._frames[index], 0.0)
            now, objects = index / rate, []
            for arrival, payload in link.arrived(now + 1e-9):
                # Without this tick, a packet would seem up to a frame less late than it is.
                if index and arrival - TICK_LEAD_S > told:
                    objects.append(b'{"time":%r}' % (told := arrival - TICK_LEAD_S))
                objects.append(payload)
            objects.append(b'{"time":%r}' % (told := now))
            for start in range(0, len(objects), OBJECTS_PER_DATAGRAM):
                answers.heard.clear()
                send(b"[%b]" % b",".join(objects[start : start + OBJECTS_PER_DATAGRAM]))
                try:
                    async with asyncio.timeout(timeout):
                        await answers.heard.wait()
                except TimeoutError:
                    raise DeviceError(f"no answer in {timeout:g} s, at {now:.3f} s of the run") from None

    async def _real_time(self, link: FaultyLink[bytes], send: Send, answers: Answers) -> str:
        epoch, zero = answers.start_clock()
        index, worst, end = 0, 0.0, self._frames[-1].time + self.wait + TAIL_S
        while (due := min(self._frames[index].time if index < len(self._frames) else end, link.next_arrival())) < end:
            await asyncio.sleep(zero + due - time.monotonic())
            if index < len(self._frames) and self._frames[index].time <= due:
                self._launch(link, self._frames[index], epoch)
                index += 1
            for arrival, payload in link.arrived(due):
                send(payload)
                worst = max(worst, time.monotonic() - zero - arrival)
        await asyncio.sleep(zero + end - time.monotonic())
        return f"pacing: the rig sent packets up to {1e3 * worst:.1f} ms late, which counts as latency"
