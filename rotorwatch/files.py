"""Reading people's text files, and writing files whole or not at all."""

import codecs
import hashlib
import os
import re
import secrets
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import quote

import msgspec

from rotorwatch.errors import InputError

PathLike = str | os.PathLike[str]
T = TypeVar("T")

MAX_SETTINGS_BYTES = 4 << 20

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """Name the Unicode encoding of a file from its first bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    pairs = len(head) // 2
    if pairs and head[1::2].count(0) > 0.8 * pairs:
        return "utf-16-le"
    if pairs and head[0::2].count(0) > 0.8 * pairs:
        return "utf-16-be"
    return "utf-8-sig"


def open_input(path: PathLike) -> IO[bytes]:
    try:
        return Path(path).open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None


def read_text(path: PathLike, limit: int = MAX_SETTINGS_BYTES) -> str:
    """Read a small file. Bytes that are not Unicode become U+FFFD, so that a code page in a comment does no harm."""
    with open_input(path) as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise InputError(f"{path}: larger than {limit >> 20} MB; check that it is the right file")
    text = data.decode(detect_encoding(data[:4096]), errors="replace")
    return re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")


def read_toml(path: PathLike) -> dict[str, Any]:
    text = read_text(path)
    try:
        settings = tomllib.loads(text)
        garbled = re.search(r"\w{0,20}\ufffd[^'\"]{0,40}", repr(settings))
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        shown = f": {line[:60]!r}" if line else ""
        raise InputError(f"{path}: not valid TOML: {error}{shown}") from None
    if garbled:
        raise InputError(f"{path}: {garbled[0]!r} has characters that cannot be read; save the file as UTF-8")
    return settings


def convert(data: Any, kind: type[T], source: PathLike) -> T:
    """Check parsed settings against their type; the error names the file and the key."""
    try:
        return msgspec.convert(data, kind)
    except msgspec.ValidationError as error:
        problem, _, place = str(error).partition(" - at `$")
        problem = problem.replace("Object missing required field", "add the key")
        problem = problem.replace("Object contains unknown field", "check the spelling and case of the unknown key")
        place = place.strip(".`")
        raise InputError(f"{source}: {place + ': ' if place else ''}{problem}") from None


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Write beside `path` and rename at the end, so that a failure leaves the old file as it was."""
    target = Path(path)
    if target.exists() and not target.is_file() and not target.is_dir():
        with target.open("wb") as device:  # a pipe or /dev/null must not be replaced
            yield device
        return
    target = target.resolve()
    if target.is_dir():
        raise InputError(f"{path}: is a folder; name a file")
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        file = partial.open("xb")
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def safe_file_name(text: str) -> str:
    """A distinct, harmless file name for each text."""
    name = quote(text, safe="")
    name = re.sub(r"^\.|\.$", "%2E", name)
    return name if len(name) <= 120 else f"{name[:100]}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"
