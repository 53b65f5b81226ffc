"""Prometheus metrics and a health check, over HTTP from a thread."""

import contextlib
import logging
import math
import re
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Callable, Iterator
from http.server import BaseHTTPRequestHandler
from typing import Any, get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rotorwatch.errors import InputError, RotorwatchError
from rotorwatch.runtime.findings.health import Condition, Health
from rotorwatch.runtime.service.latest import KINDS, Reading

log = logging.getLogger("rotorwatch")

STALLED_S = 10.0
POLL_S = 0.25
SIGNPOST = b"try /metrics or /healthz\n"

_FAULTS = {
    "waiting": "waiting for its first frames",
    "stale": "stale, as frames have stopped coming",
    "rejecting": "rejecting the frames that come",
}
# The field of Health, the metric, its label if the field is a table, and its help.
_METRICS = (
    ("connected", "connected", None, "1 while connected to the broker."),
    ("packets", "packets_total", "fate", "Packets that came, by fate."),
    ("frames", "estimates_total", "status", "Estimates, by status."),
    ("rejections", "rejections_total", "reason", "Frames that came and were not used, by reason."),
    ("restarts", "restarts_total", None, "Restarts of the filter after it lost track."),
    ("unsent", "unsent_total", None, "Estimates that never reached the broker."),
    ("arrival_probability", "arrival_ratio", None, "Share of recent frames that came in time."),
    ("delay_s", "delay_seconds", None, "99th percentile of the delay of recent frames."),
    ("clock_offset_s", "clock_offset_seconds", None, "Median of arrival less stamp over recent frames."),
)

# The part of a Reading, its field, the factor to the metric's unit, the metric, and its help.
_VALUES = (
    ("point", "p_mw", 1e6, "active_power_watts", "Active power out of the terminals."),
    ("point", "q_mvar", 1e6, "reactive_power_vars", "Reactive power out of the terminals."),
    ("point", "v_pu", 1, "voltage_pu", "Terminal voltage."),
    ("estimate", "load_angle_deg", 1, "load_angle_degrees", "The q axis against the terminal voltage."),
    ("estimate", "delta_band_deg", 1, "angle_band_degrees", "95 % half-width of the rotor's angle."),
    ("estimate", "speed_pu", 1, "speed_pu", "Rotor speed; 1 is nominal."),
    ("estimate", "speed_band_pu", 1, "speed_band_pu", "95 % half-width of the speed."),
    ("estimate", "tm_pu", 1, "mechanical_torque_pu", "Mechanical torque."),
    ("estimate", "efd_pu", 1, "field_voltage_pu", "Field voltage."),
)

Readings = Callable[[], dict[str, Reading]]


def _reading_metrics(readings: dict[str, Reading]) -> Iterator[Metric]:
    """A value of bad quality is left out, which makes Prometheus end its series at once."""
    for part, field, factor, name, text in _VALUES:
        family = GaugeMetricFamily(f"rotorwatch_{name}", text, labels=["unit"])
        for unit, reading in readings.items():
            if not math.isnan(value := getattr(getattr(reading, part), field, math.nan)):
                family.add_metric([unit], value * factor)
        yield family
    quality = GaugeMetricFamily("rotorwatch_estimate_quality", "0 bad, 1 doubtful, 2 good.", labels=["unit"])
    age = GaugeMetricFamily("rotorwatch_estimate_age_seconds", "Age of the newest measured frame.", labels=["unit"])
    standing = GaugeMetricFamily("rotorwatch_event", "1 while the event stands.", labels=["unit", "kind"])
    raised = CounterMetricFamily("rotorwatch_events_total", "Events raised, by kind.", labels=["unit", "kind"])
    for unit, reading in readings.items():
        quality.add_metric([unit], reading.quality)
        age.add_metric([unit], reading.age_s)
        for kind, stands, count in zip(KINDS, reading.standing, reading.raised, strict=True):
            raised.add_metric([unit, kind], count)  # zeros too, or the first event would be no increase
            if stands:
                standing.add_metric([unit, kind], 1)
    yield from (quality, age, standing, raised)


def parse_address(address: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:(?:([\w.-]*)|\[([\w:.%]+)\]):)?(\d{1,5})", address, re.ASCII)
    if not match or not 0 < int(match[3]) < 65536:
        raise InputError(f"the metrics address is {address!r}; give PORT or HOST:PORT")
    return match[1] or match[2] or "127.0.0.1", int(match[3])


class _Server(socketserver.ThreadingTCPServer, Collector):
    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # where it would share a port that is taken

    def __init__(self, host: str, port: int, snapshot: Callable[[], list[Health]], readings: Readings) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)
        self._snapshot, self._seen, self._seen_at = snapshot, snapshot(), time.monotonic()
        self._readings = readings
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)

    def service_actions(self) -> None:
        # Called every POLL_S and not only for requests, so that a rare check still sees a stall.
        if (units := self._snapshot()) is not self._seen:
            self._seen, self._seen_at = units, time.monotonic()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a client that hung up
            log.exception("a request for metrics failed")

    def problems(self) -> list[str]:
        units, age = self._snapshot(), time.monotonic() - self._seen_at
        found = [] if units else ["no unit has started yet"]
        if age > STALLED_S:
            found.append(f"the service has stalled: no report for {age:.0f} s")
        for unit in units:
            if not unit.connected:
                found.append(f"{unit.name}: not connected to the broker")
            if unit.condition in _FAULTS:
                found.append(f"{unit.name}: {_FAULTS[unit.condition]}")
        return found

    def collect(self) -> Iterator[Metric]:
        units = self._snapshot()
        for field, name, label, text in _METRICS:
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"rotorwatch_{name}", text, labels=["unit", label] if label else ["unit"])
            for unit in units:
                value = getattr(unit, field)
                if label:
                    for key, count in value.items():
                        family.add_metric([unit.name, key], count)
                elif value is not None:
                    family.add_metric([unit.name], value)
            yield family
        conditions = GaugeMetricFamily("rotorwatch_condition", "1 for the present one.", labels=["unit", "condition"])
        warnings = GaugeMetricFamily("rotorwatch_warning", "1 while the warning stands.", labels=["unit", "code"])
        for unit in units:
            for condition in get_args(Condition):
                conditions.add_metric([unit.name, condition], condition == unit.condition)
            for code in unit.warnings:
                warnings.add_metric([unit.name, code], 1)
        yield from (conditions, warnings)
        yield from _reading_metrics(self._readings())
        yield GaugeMetricFamily("rotorwatch_healthy", "1 while /healthz answers 200.", not self.problems())


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 5  # a silent client gives its thread back

    def do_GET(self) -> None:
        path, kind = self.path.partition("?")[0], "text/plain"
        if path == "/metrics":
            status, body, kind = 200, generate_latest(self.server.registry), "text/plain; version=0.0.4"
        elif path == "/healthz":
            problems = self.server.problems()
            status, body = 503 if problems else 200, "\n".join([*(problems or ["ok"]), ""]).encode()
        else:
            status, body = 404, SIGNPOST
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not logged."""


@contextlib.contextmanager
def serve_metrics(address: str, snapshot: Callable[[], list[Health]], readings: Readings = dict) -> Iterator[None]:
    """Both are called from other threads. /healthz fails once `snapshot` has given the same list for STALLED_S."""
    host, port = parse_address(address)
    try:
        server = _Server(host, port, snapshot, readings)
    except OSError as error:
        raise RotorwatchError(
            f"cannot serve metrics on {host}:{port}: {error.strerror}; choose another port or address"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(POLL_S,), name="metrics", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
