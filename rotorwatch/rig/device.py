"""Reaching the device under test: our estimator in a child process, or another at a UDP address or a broker."""

import asyncio
import socket
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import aiomqtt
import msgspec

from rotorwatch.errors import RotorwatchError
from rotorwatch.files import atomic_write
from rotorwatch.runtime.transport.addresses import Address, parse_url
from rotorwatch.runtime.transport.broker import BrokerAccess
from rotorwatch.runtime.transport.endpoint import Endpoint

START_S = 120.0  # a first start compiles the kernels

Receive = Callable[[bytes], None]
Send = Callable[[bytes], object]


class DeviceError(RotorwatchError):
    """The device under test fell silent or went away, which fails the scenario."""


class Child(NamedTuple):
    process: "subprocess.Popen[bytes]"
    log: Path

    def require_running(self) -> None:
        if (status := self.process.poll()) is not None:
            raise DeviceError(f"the estimator ended with status {status}: {self.last_words()}")

    def last_words(self) -> str:
        return self.log.read_text(errors="replace").strip().rpartition("\n")[2].removeprefix("error: ")


@contextmanager
def child(folder: Path, *arguments: object) -> Iterator[Child]:
    """A rotorwatch command that does not outlive the block. -P keeps the working folder out of its imports."""
    command, log = [sys.executable, "-P", "-m", "rotorwatch", *map(str, arguments)], folder / "child.log"
    with (
        log.open("wb") as file,
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file) as process,
    ):
        try:
            yield Child(process, log)
        finally:
            process.kill()


@contextmanager
def _inbox(receive: Receive) -> Iterator[int]:
    """A port on loopback. Whatever has come by the end of the block is received."""

    def drain() -> None:
        with suppress(BlockingIOError):
            while True:
                receive(inbox.recv(65536))

    with socket.socket(type=socket.SOCK_DGRAM) as inbox:
        inbox.bind(("127.0.0.1", 0))
        inbox.setblocking(False)
        asyncio.get_running_loop().add_reader(inbox, drain)
        try:
            yield inbox.getsockname()[1]
        finally:
            asyncio.get_running_loop().remove_reader(inbox)
            drain()


@asynccontextmanager
async def our_estimator(
    design: Path, lockstep: bool, wait: float, folder: Path, receive: Receive, receive_event: Receive
) -> AsyncIterator[Send]:
    """`design` is an absolute path."""
    with _inbox(receive_event) as event_port:
        async with _service(folder, _write_site(design, lockstep, wait, folder, event_port), receive) as send:
            yield send


def _write_site(design: Path, lockstep: bool, wait: float, folder: Path, event_port: int) -> int:
    """Gives the port on which the estimator will listen."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with atomic_write(folder / "site.toml") as site:
        site.write(
            f"""service = {{ clock = "{"lockstep" if lockstep else "wall"}", wait = {wait!r} }}
connection = [{{ name = "rig", url = "udp-listen://127.0.0.1:{port}", format = "json" }}]
unit = [{{ design = {msgspec.json.encode(str(design)).decode()}, connection = "rig" }}]
output = [{{ format = "json", reply_to = "rig" }},
          {{ format = "json", events = true, url = "udp://127.0.0.1:{event_port}" }}]
""".encode()
        )
    return int(port)


@asynccontextmanager
async def _service(folder: Path, port: int, receive: Receive) -> AsyncIterator[Send]:
    with child(folder, "run", folder / "site.toml") as estimator:
        give_up = time.monotonic() + START_S
        while not await asyncio.to_thread(_listening, port):
            estimator.require_running()
            if time.monotonic() > give_up:
                raise DeviceError(f"the estimator did not start in {START_S:g} s")
            await asyncio.sleep(0.05)
        try:
            with closing(await Endpoint(receive).open(Address("udp", "127.0.0.1", port))) as udp:
                yield udp.send
        finally:
            if not (task := asyncio.current_task()) or not task.cancelling():
                estimator.require_running()


def _listening(port: int) -> bool:
    """The service binds its port once it has compiled. Until then, loopback refuses a datagram at once."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.settimeout(0.2)
        try:
            probe.connect(("127.0.0.1", port))
            probe.send(b"[]")
            with suppress(TimeoutError):  # only lockstep answers
                probe.recv(65536)
        except ConnectionError:
            return False
    return True


@asynccontextmanager
async def at_address(url: str, receive: Receive) -> AsyncIterator[Send]:
    try:
        with closing(await Endpoint(receive).open(parse_url(url, ["udp"]))) as udp:
            yield udp.send
    except OSError as error:
        raise DeviceError(f"{url}: {error}; check the address") from None


@asynccontextmanager
async def behind_broker(broker: BrokerAccess, frames: str, receivers: dict[str, Receive]) -> AsyncIterator[Send]:
    """`receivers` are by topic."""

    async def listen() -> None:
        with suppress(aiomqtt.MqttError):  # the next publish reports it
            async for message in client.messages:
                for topic, receive in receivers.items():
                    if message.topic.matches(topic):
                        receive(bytes(message.payload))

    try:
        async with broker.client() as client:
            for topic in receivers:
                await client.require_subscription(topic)
            listener = asyncio.create_task(listen())
            try:
                yield lambda payload: client.publish_nowait(frames, payload)
            finally:
                listener.cancel()
    except aiomqtt.MqttError as error:
        raise DeviceError(f"the broker at {broker}: {error}") from None
