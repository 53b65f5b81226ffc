"""Log lines on stderr: structured, one to a record, and limited in number."""

import contextlib
import json
import logging
import sys
import threading
from collections import Counter
from datetime import UTC, datetime
from typing import Literal

BURST, WINDOW_S = 5, 60.0
MOST_KINDS = 4096
LONGEST_TEXT = 4000

Fields = dict[str, str | int]


def printable(text: str) -> str:
    """Escape whatever could end a line or steer a terminal."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def _logfmt(fields: Fields) -> str:
    def quoted(text: str) -> str:
        escaped = printable(text.replace("\\", "\\\\").replace('"', '\\"'))
        return text if text and escaped == text and " " not in text and "=" not in text else f'"{escaped}"'

    return " ".join(f"{key}={quoted(str(value))}" for key, value in fields.items())


class LimitedHandler(logging.Handler):
    """Writes BURST records of a kind in each window. The last of the rest follows at its end, with their number."""

    def __init__(self, format: Literal["text", "json"]) -> None:
        super().__init__()
        self._encode = json.dumps if format == "json" else _logfmt
        self._counts: Counter[tuple[str, str] | None] = Counter()
        self._held: dict[tuple[str, str] | None, Fields] = {}
        self._timer: threading.Timer | None = None

    def emit(self, record: logging.LogRecord) -> None:
        try:
            fields = self._fields(record)
        except Exception:
            self.handleError(record)
            return
        if self._timer is None:
            self._timer = threading.Timer(WINDOW_S, self.flush)
            self._timer.daemon = True
            self._timer.start()
        own = str(record.msg)[:200], str(fields.get("unit"))
        kind = own if own in self._counts or len(self._counts) < MOST_KINDS else None
        self._counts[kind] += 1
        if self._counts[kind] <= BURST:
            self._write(fields)
        else:
            self._held.pop(kind, None)  # keeps them in order of time
            self._held[kind] = fields

    def flush(self) -> None:
        """End the window. `logging` also calls this at exit."""
        self.acquire()
        try:
            for kind, fields in self._held.items():
                others = self._counts[kind] - BURST - 1
                self._write(fields | {"suppressed": others} if others else fields)
            self._held.clear()
            self._counts.clear()
            if self._timer:
                self._timer.cancel()
            self._timer = None
        finally:
            self.release()

    @staticmethod
    def _fields(record: logging.LogRecord) -> Fields:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields: Fields = {"time": time.replace("+00:00", "Z"), "level": record.levelname.lower()}
        if (unit := getattr(record, "unit", None)) is not None:
            fields["unit"] = str(unit)
        fields["message"] = record.getMessage()[:LONGEST_TEXT]
        if record.exc_info:
            fields["exception"] = logging.Formatter().formatException(record.exc_info)[-LONGEST_TEXT:]
        return fields

    def _write(self, fields: Fields) -> None:
        with contextlib.suppress(OSError, ValueError):  # a full disk or a closed pipe must not stop the estimates
            sys.stderr.write(self._encode(fields) + "\n")
            sys.stderr.flush()


def configure_logging(format: Literal["text", "json"]) -> None:
    """A record's unit comes from `extra={"unit": name}`, and its kind is that and its message template."""
    root = logging.getLogger()
    for handler in [handler for handler in root.handlers if isinstance(handler, LimitedHandler)]:
        handler.flush()
        root.removeHandler(handler)
    root.addHandler(LimitedHandler(format))
    logging.getLogger("rotorwatch").setLevel(logging.INFO)
    logging.captureWarnings(True)
