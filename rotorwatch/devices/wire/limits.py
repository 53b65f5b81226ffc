"""What a payload may hold, and JSON parsing within that."""

import re
from itertools import accumulate
from typing import TypeVar

import msgspec

MAX_PAYLOAD_BYTES = 65535
MAX_SAMPLES = 1024
MAX_DEPTH = 16

T = TypeVar("T")

# The closing quote is optional so that an unterminated string is scanned once.
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


class OversizedError(ValueError):
    """A payload is beyond a limit."""


def check_count(samples: int) -> None:
    if samples > MAX_SAMPLES:
        raise OversizedError(f"more than {MAX_SAMPLES} samples in one payload")


def parse_json(decoder: msgspec.json.Decoder[T], payload: bytes) -> T:
    """Raises ValueError with the reason."""
    if payload.count(b"[") + payload.count(b"{") > MAX_DEPTH:
        brackets = _STRING.sub(b"", payload).translate(None, _NOT_BRACKETS)
        if any(depth > MAX_DEPTH for depth in accumulate(1 if bracket in b"[{" else -1 for bracket in brackets)):
            raise OversizedError(f"nested more than {MAX_DEPTH} deep")
    try:
        return decoder.decode(payload)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None
