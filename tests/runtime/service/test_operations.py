import asyncio
import http.client
import io
import json
import logging
import shlex

import msgspec
import pytest
import typer
from prometheus_client.parser import text_string_to_metric_families
from rich.console import Console
from typer.testing import CliRunner

from rotorwatch.cli.watch import watch
from rotorwatch.errors import InputError, RotorwatchError
from rotorwatch.runtime.findings.health import Health
from rotorwatch.runtime.service import logs, metrics
from rotorwatch.runtime.transport.broker import BrokerAccess
from rotorwatch.runtime.transport.embedded_broker import free_port
from rotorwatch.views import terminal as watch_view
from tests.runtime.transport.test_mqtt_connection import until
from tests.support.recordings import ROOT
from tests.support.servers import Listener, listening, wait_until

log = logging.getLogger("rotorwatch")

NASTY = 'a "b" \\ [red]\n\x1b[2J\x9b\u202e'
ESTIMATE = b'{"load_angle_deg": 41.5, "speed_pu": 1, "tm_pu": 0.8, "efd_pu": null, "in_region": false}'


def health(**changes):
    return Health(**{"name": "g", "clock": "wall", "condition": "tracking", "connected": True} | changes)


@pytest.fixture
def logged(capsys, monkeypatch):
    """Gives the lines so far, and takes away the handlers that the test configures."""
    monkeypatch.setattr(logging.root, "handlers", [])
    lines = []
    yield lambda: lines.extend(capsys.readouterr().err.splitlines()) or lines
    for handler in logging.root.handlers:
        handler.flush()
    logging.captureWarnings(False)
    log.setLevel(logging.NOTSET)


@pytest.mark.parametrize("format", ["text", "json"])
def test_a_record_is_one_printable_line(logged, format):
    logs.configure_logging(format)
    logs.configure_logging(format)
    log.error("got %s", NASTY, extra={"unit": "unit 1"}, exc_info=ValueError("why"))
    (line,) = logged()
    fields = json.loads(line) if format == "json" else dict(word.split("=", 1) for word in shlex.split(line))
    assert line.isprintable()
    assert (fields["level"], fields["unit"], fields["exception"]) == ("error", "unit 1", "ValueError: why")
    assert fields["message"] == "got " + (NASTY if format == "json" else logs.printable(NASTY))


def test_a_flood_is_summed_up_and_silences_nothing_else(logged):
    logs.configure_logging("json")
    for k in range(100):
        log.warning("bad %d", k, extra={"unit": "a"})
    log.warning("bad %d", -1, extra={"unit": "b"})
    logging.root.handlers[-1].flush()
    log.warning("bad %d", 100, extra={"unit": "a"})
    assert [(line["message"], line.get("suppressed")) for line in map(json.loads, logged())] == [
        (f"bad {k}", 94 if k == 99 else None) for k in (0, 1, 2, 3, 4, -1, 99, 100)
    ]


def test_endless_kinds_share_one_allowance_and_the_window_ends_by_itself(logged, monkeypatch):
    monkeypatch.setattr(logs, "MOST_KINDS", 10)
    monkeypatch.setattr(logs, "WINDOW_S", 0.05)
    logs.configure_logging("text")
    with logging.root.handlers[-1].lock:  # holds the window open
        for k in range(100):
            log.warning(f"kind {k}")
    wait_until(lambda: len(logged()) == 16)
    assert logged()[-1].endswith('message="kind 99" suppressed=84')


def get(port, path):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request("GET", path)
    response = connection.getresponse()
    return response.status, response.read().decode()


def test_metrics_show_the_health_records_and_are_all_documented():
    port, units = free_port(), [health(name=NASTY, packets={"late": 3}, delay_s=0.02, warnings={"link": "..."})]
    with metrics.serve_metrics(str(port), lambda: units):
        families = list(text_string_to_metric_families(get(port, "/metrics")[1]))
        assert get(port, "/other")[0] == 404
        with pytest.raises(RotorwatchError, match=f"{port}: .*in use"), metrics.serve_metrics(str(port), list):
            pass
    assert not listening(port)
    values = {(sample.name, *sorted(sample.labels.values())): sample.value for f in families for sample in f.samples}
    assert values["rotorwatch_packets_total", NASTY, "late"] == 3
    assert values["rotorwatch_delay_seconds", NASTY] == 0.02
    assert values["rotorwatch_warning", NASTY, "link"] == values["rotorwatch_condition", NASTY, "tracking"] == 1
    assert ("rotorwatch_clock_offset_seconds", NASTY) not in values
    page = (ROOT / "docs/reference/deployment.md").read_text()
    assert [family.name for family in families if family.name.startswith("rotor") and family.name not in page] == []


def test_the_health_check_gives_its_reasons(monkeypatch):
    port, units = free_port(), [health(condition=condition) for condition in ("tracking", "off_line", "standstill")]
    with metrics.serve_metrics(f"127.0.0.1:{port}", lambda: units):
        assert get(port, "/healthz") == (200, "ok\n")
        good = units
        for changes in ({"connected": False}, *({"condition": name} for name in ("waiting", "stale", "rejecting"))):
            units = [*good, health(name="bad", **changes)]
            status, text = get(port, "/healthz")
            assert status == 503 and text.startswith(f"bad: {changes.get('condition', 'not connected')}")
        units = good
        monkeypatch.setattr(metrics, "STALLED_S", 0.3)
        wait_until(lambda: "stalled" in get(port, "/healthz")[1])


def test_the_metrics_address_is_loopback_unless_it_says_otherwise():
    assert metrics.parse_address("9100") == metrics.parse_address(":9100") == ("127.0.0.1", 9100)
    assert metrics.parse_address("[::1]:80") == ("::1", 80)
    for address in ("", "host", "0", "70000", "::1:80", "http://host:80"):
        with pytest.raises(InputError, match="HOST:PORT"):
            metrics.parse_address(address)


@pytest.fixture
def board():
    board = watch_view.Board(BrokerAccess("127.0.0.1", 1), [])
    board.problem = None
    return board


def test_watch_shows_numbers_only_while_they_are_live(board, monkeypatch):
    record = msgspec.json.encode(health(delay_s=0.02))
    board.hear("rotorwatch/a%2Fb/status", b'{"state": "online"}', True)
    board.hear("rotorwatch/a%2Fb/health", record, True)
    assert board.lines().endswith("a/b: silent")
    board.hear("rotorwatch/a%2Fb/estimate", ESTIMATE, False)
    assert board.lines().endswith("41.50°, speed 1.00000, Tm 0.800, delay 20 ms; outside the certified region")
    monkeypatch.setattr(watch_view, "SILENT_S", -1)
    assert "a/b: silent, age" in board.lines() and "41.5" not in board.lines()
    board.hear("rotorwatch/a%2Fb/status", b'{"state": "offline"}', False)
    assert "a/b: service down" in board.lines()


def test_watch_keeps_text_as_text_and_survives_junk(board):
    junk = [b"\xff", b"[]", b'{"state": "\xff"}', b'{"x":' + b"[" * 9000, b" " * 100_000, b'{"tm_pu": 1e999}']
    for k in range(watch_view.MOST_UNITS + 50):
        for leaf in ("status", "health", "estimate", "other", "a/b"):
            board.hear(f"rotorwatch/{k}/{leaf}", junk[k % len(junk)], False)
    assert len(board.units) == watch_view.MOST_UNITS and "1049: silent; 3 unreadable" in board.lines()
    board.units.clear()
    board.hear("rotorwatch/[%2Fb]%1B/health", msgspec.json.encode(health(warnings={"x": NASTY})), False)
    console = Console(file=io.StringIO(), width=120, color_system=None)
    console.print(board.table())
    for text in (console.file.getvalue(), board.lines()):
        assert "[/b]\\x1b" in text and logs.printable(NASTY) in text and text.replace("\n", "").isprintable()


def test_watch_reconnects(mosquitto, monkeypatch, capsys):
    monkeypatch.setattr(watch_view, "LONGEST_RETRY_S", 0.05)
    monkeypatch.setattr(watch_view, "PLAIN_S", 0.05)
    board = watch_view.Board(BrokerAccess.parse(mosquitto.url), ["g"])

    async def scenario():
        showing = asyncio.create_task(board.show(once=False))
        await until(lambda: "g: silent" in capsys.readouterr().out)
        mosquitto.kill()
        await until(lambda: "retrying\ng: unknown" in capsys.readouterr().out)
        mosquitto.start()
        await until(lambda: not board.problem)
        with Listener(mosquitto) as listener:
            listener.client.publish("rotorwatch/g/estimate", ESTIMATE)
            await until(lambda: "41.50°" in capsys.readouterr().out)
        assert showing.cancel()

    asyncio.run(scenario())


def test_watch_once(mosquitto, monkeypatch):
    monkeypatch.setattr(watch_view, "ONCE_S", 0.5)
    app = typer.Typer()
    app.command()(watch)

    def once(*options):
        return CliRunner().invoke(app, ["--broker", mosquitto.url, "--once", *options])

    with Listener(mosquitto) as listener:
        for name in "ab":
            listener.client.publish(f"rotorwatch/{name}/status", '{"state": "offline"}', retain=True)
        listener.await_state("b", "offline")
    assert once().stdout.splitlines()[1:] == ["a: service down", "b: service down"]
    assert once("--unit", "b").stdout.splitlines()[1:] == ["b: service down"]
    assert "no unit" in str(once("--unit", "c").exception)
    mosquitto.kill()
    assert "broker is running" in str(once().exception)
