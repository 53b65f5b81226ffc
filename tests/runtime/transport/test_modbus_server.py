"""The server as raw bytes, laid out by the Modbus Application Protocol Specification V1.1b3."""

import socket
import struct
import time
from contextlib import ExitStack, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rotorwatch import RotorwatchError
from rotorwatch.runtime.transport import modbus_server
from rotorwatch.runtime.transport.embedded_broker import free_port
from rotorwatch.runtime.transport.modbus_server import MAX_CLIENTS, ModbusServer
from tests.support.wire_tools import in_background

# The specification's examples of functions 3 and 4, in its sections 6.3 and 6.4.
MEMORY = {8: "000A", 107: "022B", 108: "0000", 109: "0064"}
READ, ANSWER = "03 006B 0003", "03 06 022B 0000 0064"


def read_memory(unit, address, count):
    memory = {17: MEMORY}[unit]
    if not memory.keys() >= set(wanted := range(address, address + count)):
        raise IndexError(address)
    return bytes.fromhex("".join(memory[place] for place in wanted))


def frame(message, unit=17, transaction=0x1501):
    body = bytes.fromhex(message)
    return struct.pack(">HHHB", transaction, 0, len(body) + 1, unit) + body


def receive(client, size):
    data = b""
    with suppress(ConnectionError):
        while len(data) < size and (more := client.recv(size - len(data))):
            data += more
    return data


def is_served(client):
    with suppress(ConnectionError):
        client.sendall(frame(READ))
    return receive(client, len(frame(ANSWER))) == frame(ANSWER)


@pytest.fixture
def connect(monkeypatch):
    monkeypatch.setattr(modbus_server, "TURNS_PER_S", 1000)
    port = free_port()
    server = ModbusServer(f"tcp-listen://:{port}", read_memory)
    server.listen()
    with in_background(server.run()), ExitStack() as clients:
        yield lambda: clients.enter_context(socket.create_connection(("127.0.0.1", port), timeout=20))


@pytest.mark.parametrize(
    ("unit", "asked", "answered"),
    [
        (17, READ, ANSWER),
        (17, "04 0008 0001", "04 02 000A"),
        (17, "03 006B 0004", "83 02"),
        (17, "04 FFFF 007D", "84 02"),
        (17, "03 006B 0000", "83 03"),
        (17, "03 006B 007E", "83 03"),
        (17, "03 006B", "83 03"),
        (17, READ + "00", "83 03"),
        (0, READ, "83 0B"),
        (18, READ, "83 0B"),
        (17, "05 00AC FF00", "85 01"),
        (17, "06 006B 0003", "86 01"),
        (0, "06 006B 0003", "86 01"),
        (17, "0F 0013 000A 02 CD01", "8F 01"),
        (17, "10 006B 0002 04 000A 0102", "90 01"),
        (17, "15 0D 06 0004 0007 0003 06AF 04BE 100D", "95 01"),
        (17, "16 006B 00F2 0025", "96 01"),
        (17, "17 006B 0003 006B 0001 02 00FF", "97 01"),
        (17, "08 0004 0000", "88 01"),  # which would silence a device
    ],
)
def test_a_request_gets_the_specified_answer_and_changes_nothing(connect, unit, asked, answered):
    client = connect()
    client.sendall(frame(asked, unit))
    assert receive(client, len(frame(answered))) == frame(answered, unit)
    assert is_served(client)


@given(st.integers(0, 255), st.integers(0, 65535), st.sampled_from([3, 4]) | st.integers(0, 255), st.binary(max_size=6))
def test_any_request_gets_one_answer_of_its_own(unit, transaction, function, data):
    answer = ModbusServer("", read_memory).answer(frame(f"{function:02x}{data.hex()}", unit, transaction))
    assert answer == frame(answer[7:].hex(), unit, transaction)
    assert answer[7] == function | 0x80 or (answer[7] == function and function in (3, 4))


def test_requests_may_be_cut_anywhere_and_sent_ahead(connect):
    client, requests = connect(), b"".join(frame(READ, transaction=number) for number in range(30))
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for byte in requests[:15]:
        client.sendall(bytes([byte]))
        time.sleep(0.002)
    client.sendall(requests[15:])
    answers = b"".join(frame(ANSWER, transaction=number) for number in range(30))
    assert receive(client, len(answers)) == answers


@pytest.mark.parametrize(
    "junk", [b"GET / HTTP/1.1\r\n\r\n", bytes(12), bytes.fromhex("1103006B00037687"), bytes.fromhex("0001000000FF11")]
)
def test_another_protocol_loses_only_its_own_connection(connect, junk, caplog):
    good, bad = connect(), connect()
    bad.sendall(junk)
    assert receive(bad, 1) == b"" and is_served(good) and "not RTU" in caplog.text


def test_silent_connections_make_way_and_polling_ones_do_not(connect):
    polling = connect()
    assert is_served(polling)
    silent = [connect() for _ in range(2 * MAX_CLIENTS)]
    assert all(is_served(connect()) for _ in range(MAX_CLIENTS - 1))
    assert all(receive(client, 1) == b"" for client in silent)
    assert not is_served(connect()) and is_served(polling)


def test_an_idle_client_and_an_unfinished_request_are_cut_off(connect, monkeypatch):
    monkeypatch.setattr(modbus_server, "IDLE_S", 0.1)
    idle, slow = connect(), connect()
    slow.sendall(frame(READ)[:-1])
    assert receive(idle, 1) == receive(slow, 1) == b""


def test_a_greedy_client_is_held_to_the_limit_and_starves_nobody(connect):
    greedy, other, start = connect(), connect(), time.monotonic()
    greedy.sendall(frame(READ) * 5000)
    assert is_served(other)
    assert receive(greedy, 200 * len(frame(ANSWER))) == 200 * frame(ANSWER)
    answered = 200 + len(greedy.recv(1 << 20)) // len(frame(ANSWER))
    assert answered <= (time.monotonic() - start) * modbus_server.TURNS_PER_S + modbus_server.BURST


def test_it_binds_loopback_and_says_when_the_port_is_taken():
    url = f"tcp-listen://:{free_port()}"
    first = ModbusServer(url, read_memory)
    first.listen()
    with first._listener as listener, pytest.raises(RotorwatchError, match=r"cannot listen: .*in use"):
        assert listener.getsockname()[0] == "127.0.0.1"
        ModbusServer(url, read_memory).listen()
