"""The JSON that all design files share."""

import hashlib
import json
from typing import Any

import msgspec

from rotorwatch.design.lipschitz import Matrices
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike, atomic_write, read_text

FORMAT_VERSIONS = (1, 2)  # 2 adds a schedule of gains; a design without one is still written as 1
REMEDY = "make it again with `rotorwatch design`"


def _checksum(document: dict[str, Any]) -> str:
    """Catches edits that leave the certificate standing, such as to a rating. Layout and the name are free."""
    subject = "unit" if "unit" in document else "plant"
    content = {**document, "checksum": "", subject: {**document[subject], "name": ""}}
    canonical = json.dumps(json.loads(json.dumps(content), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def write_document(
    path: PathLike,
    method: str,
    subject: dict[str, Any],
    gain: Array,
    figures: dict[str, float],
    certificate: Matrices,
    schedule: Array | None = None,
) -> None:
    document = {
        "format_version": 1 if schedule is None else 2,
        "method": method,
        **subject,
        "gain": gain.tolist(),
        **({} if schedule is None else {"schedule": schedule.tolist()}),
        "figures": {name: float(value) for name, value in figures.items()},
        "certificate": {name: matrix.tolist() for name, matrix in certificate.items()},
    }
    with atomic_write(path) as file:
        file.write(
            json.dumps({**document, "checksum": _checksum(document)}, indent=1, allow_nan=False).encode() + b"\n"
        )


def read_document(path: PathLike) -> dict[str, Any]:
    try:
        raw = msgspec.json.decode(read_text(path), type=dict[str, Any])
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path}: not a design file ({error}); {REMEDY}") from None
    if (version := raw.get("format_version")) not in FORMAT_VERSIONS:
        raise InputError(
            f"{path}: format_version is {version!r:.20}, and this release reads 1 and 2; upgrade or {REMEDY}"
        )
    return raw


def require_unedited(document: dict[str, Any], path: PathLike) -> None:
    if document["checksum"] != _checksum(document):
        raise InputError(f"{path}: edited since its certificate was made; change its source and {REMEDY}")
