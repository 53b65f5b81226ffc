"""A read-only Modbus TCP server that takes a bounded share of the event loop.

pymodbus decodes and encodes the messages. Its own server is not used, because that has no limit on connections,
requests or unsent answers, and obeys diagnostic commands.
"""

import asyncio
import logging
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from pymodbus.constants import ExcCodes
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
from pymodbus.pdu.register_message import ReadHoldingRegistersResponse, ReadInputRegistersResponse

from rotorwatch.runtime.transport.addresses import binding, cause, parse_url

log = logging.getLogger("rotorwatch")

MAX_CLIENTS = 32
TURNS_PER_S, BURST = 250, 20  # a turn is a request, a piece of one, or a new connection
IDLE_S = 120.0  # for a request to come whole and its answer to be taken

_PREFIX = struct.Struct(">HHH")  # transaction, protocol, and the length of the rest
_LONGEST_FRAME, _READ_BYTES, _MOST_REGISTERS = 260, 5, 125
_READS = {3: ReadHoldingRegistersResponse, 4: ReadInputRegistersResponse}

# (unit identifier, address, count) -> the registers' bytes. KeyError: no such unit. IndexError: no such address.
Read = Callable[[int, int, int], bytes]


class _NotModbusError(Exception):
    """Nothing marks the start of a frame, so the connection cannot go on."""


def _frame_size(pending: bytes) -> int:
    """As far as it is known yet."""
    if len(pending) < _PREFIX.size:
        return _PREFIX.size
    _, protocol, length = _PREFIX.unpack_from(pending)
    if protocol or not 2 <= length <= _LONGEST_FRAME - _PREFIX.size:
        raise _NotModbusError
    return int(_PREFIX.size + length)


class ModbusServer:
    def __init__(self, url: str, read: Read) -> None:
        self._url, self._read, self._framer = url, read, FramerSocket(DecodePDU(True))
        self._clients: dict[asyncio.Task[None], bool] = {}  # whether each has made a request, oldest first
        self._next_turn = 0.0

    def listen(self) -> None:
        address = parse_url(self._url, ["tcp-listen"])
        with binding(self._url):
            family, *_, place = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)[0]
            self._listener = socket.create_server(place, family=family)
        self._listener.setblocking(False)

    async def run(self) -> None:
        """Serve until cancelled."""
        try:
            while True:
                await self._take_turn()
                try:
                    self._admit((await asyncio.get_running_loop().sock_accept(self._listener))[0])
                except OSError as error:
                    log.warning("Modbus: a connection could not be taken: %s", cause(error))
        finally:
            self._listener.close()
            for task in self._clients:
                task.cancel()

    def answer(self, frame: bytes) -> bytes:
        _, unit, transaction, request = self._framer.decode(frame)
        response = self._respond(unit, request)
        response.dev_id, response.transaction_id = unit, transaction
        return self._framer.buildFrame(response)

    def _respond(self, unit: int, request: bytes) -> ModbusPDU:
        function = request[0]
        if function not in _READS:
            return ExceptionResponse(function, ExcCodes.ILLEGAL_FUNCTION)
        asked = self._framer.decoder.decode(request) if len(request) == _READ_BYTES else None
        if not asked or not 1 <= asked.count <= _MOST_REGISTERS:
            return ExceptionResponse(function, ExcCodes.ILLEGAL_VALUE)
        try:
            registers = self._read(unit, asked.address, asked.count)
        except KeyError:
            return ExceptionResponse(function, ExcCodes.GATEWAY_NO_RESPONSE)
        except IndexError:
            return ExceptionResponse(function, ExcCodes.ILLEGAL_ADDRESS)
        return _READS[function](registers=list(struct.unpack(f">{asked.count}H", registers)))

    async def _take_turn(self) -> None:
        """Each client waits for one turn at a time, so a greedy one cannot starve the others."""
        now = time.monotonic()
        self._next_turn = max(self._next_turn, now - BURST / TURNS_PER_S) + 1 / TURNS_PER_S
        await asyncio.sleep(self._next_turn - now)

    def _admit(self, client: socket.socket) -> None:
        if len(self._clients) >= MAX_CLIENTS:
            log.warning("Modbus: over %d connections, so one was closed", MAX_CLIENTS)
            silent = next((task for task, has_asked in self._clients.items() if not has_asked), None)
            if not silent:
                client.close()
                return
            del self._clients[silent]
            silent.cancel()
        task = asyncio.create_task(self._serve(client))
        self._clients[task] = False
        task.add_done_callback(partial(self._part, client))

    def _part(self, client: socket.socket, task: asyncio.Task[None]) -> None:
        client.close()
        self._clients.pop(task, None)
        error = None if task.cancelled() else task.exception()
        if isinstance(error, _NotModbusError):
            log.warning("Modbus: a client sent something else and was cut off; set it to Modbus TCP, not RTU over TCP")
        elif error:
            log.error("Modbus: a request failed", exc_info=error)

    async def _serve(self, client: socket.socket) -> None:
        loop, task, pending = asyncio.get_running_loop(), asyncio.current_task(), b""
        assert task
        with suppress(OSError):  # it has hung up, or timed out
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                async with asyncio.timeout(IDLE_S):
                    while len(pending) < (size := _frame_size(pending)):
                        if pending:
                            await self._take_turn()
                        if not (data := await loop.sock_recv(client, _LONGEST_FRAME)):
                            return
                        pending += data
                    self._clients[task] = True
                    await self._take_turn()
                    await loop.sock_sendall(client, self.answer(pending[:size]))
                    pending = pending[size:]
