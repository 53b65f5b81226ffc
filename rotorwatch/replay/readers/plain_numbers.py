"""Lines of short decimals such as -12.345, which is how long logs come, at several times Arrow's speed."""

import numpy as np
from numpy.typing import NDArray

from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.engine.jit import entry

_NEWLINE, _RETURN, _QUOTE, _MINUS, _ZERO = b'\n\r"-0'
_MAX_DIGITS = 18  # more could overflow
# Up to here the digits are an exact float, as the power of ten is, so one division gives the nearest float.
_MAX_EXACT = 2**53
_POWERS = np.array([float(10**k) for k in range(_MAX_DIGITS + 1)])


@entry
def _parse(text: NDArray[np.uint8], separator: int, mark: int, targets: NDArray[np.int64], out: Array) -> bool:
    """`text` ends with a newline, which stops every loop, and has one for each column of `out`."""
    # Unsigned, so that numba adds no code for negative indices.
    at, one = np.uint64(0), np.uint64(1)
    for row in range(out.shape[1]):
        for column in range(len(targets)):
            if targets[column] < 0:
                while text[at] != separator and text[at] != _NEWLINE:
                    if text[at] == _QUOTE or text[at] == _RETURN:
                        return False
                    at += one
            else:
                negative = text[at] == _MINUS
                at += np.uint64(negative)
                start, digits, decimals = at, 0, 0
                while 0 <= text[at] - _ZERO <= 9:
                    digits = 10 * digits + (text[at] - _ZERO)
                    at += one
                whole = int(np.int64(at - start))
                if text[at] == mark:
                    at += one
                    while 0 <= text[at] - _ZERO <= 9:
                        digits = 10 * digits + (text[at] - _ZERO)
                        decimals += 1
                        at += one
                if whole == 0 or whole + decimals > _MAX_DIGITS or digits > _MAX_EXACT:
                    return False
                out[targets[column], row] = digits / _POWERS[decimals] * (1.0 - 2.0 * negative)
            if text[at] != (_NEWLINE if column == len(targets) - 1 else separator):
                return False
            at += one
    return True


def parse_plain(data: bytes, width: int, wanted: list[int], separator: str, mark: str) -> dict[int, Array] | None:
    """The wanted columns, or None if any line is not `width` cells with such a decimal in each of them."""
    if not data.endswith(b"\n") or separator == mark:
        return None
    text, targets, wanted = np.frombuffer(data, np.uint8), np.full(width, -1), sorted(set(wanted))
    lines = np.count_nonzero(text == _NEWLINE)
    if 2 * lines * len(wanted) > len(data):
        return None  # too short to be such lines, and the table could be far larger than the text
    targets[wanted], out = np.arange(len(wanted)), np.empty((len(wanted), lines))
    return dict(zip(wanted, out, strict=True)) if _parse(text, ord(separator), ord(mark), targets, out) else None
