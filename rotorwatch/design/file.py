"""The design file: a unit, its gain and the certificate, which is rechecked whenever the file is read."""

from dataclasses import dataclass
from typing import Literal

import msgspec
import numpy as np

from rotorwatch.design import aligned, lipschitz, theorem6
from rotorwatch.design.document import REMEDY, read_document, require_unedited, write_document
from rotorwatch.design.lipschitz import CertifiedGain, Matrices
from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.devices.quantities import Array, Settings
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike, convert

Method = Literal["theorem6", "aligned"]


def _shapes(unit: Unit, method: Method) -> dict[str, tuple[int, int]] | None:
    if unit.reads_phasors != (method == "aligned"):
        return None
    if unit.reads_phasors:
        size = len(phasor_machine(unit).states)
        return {"gain": (size, 2), **dict.fromkeys(aligned.matrix_names(unit.link), (size, size))}
    return {"gain": (3, 1), "eta": (1, 1), "epsilon": (1, 4), **dict.fromkeys(("P1", "P2", "P3", "Q"), (3, 3))}


@dataclass(frozen=True, eq=False)
class Design:
    """A certified filter for one unit. Making one checks the certificate, so every Design has a good one."""

    unit: Unit
    method: Method
    gain: Array
    figures: dict[str, float]
    certificate: Matrices

    def __post_init__(self) -> None:
        shapes = {name: matrix.shape for name, matrix in {**self.certificate, "gain": self.gain}.items()}
        if shapes != _shapes(self.unit, self.method):
            raise InputError(f"the gain, the certificate and the machine do not fit the method {self.method}")
        claim = CertifiedGain(self.gain, self.figures.get("mu", 0.0), self.certificate)
        if not 0 < claim.mu < 1e100:
            raise InputError("the certificate fails: figures.mu must be a positive number")
        with np.errstate(all="ignore"):
            if self.method == "aligned":
                failure = aligned.failed_condition(aligned.ErrorModel(self.unit), claim)
            else:
                failure = lipschitz.failed_condition(theorem6.generator_plant(self.unit), claim)
        if failure:
            raise InputError(f"the certificate fails: {failure} does not hold")


class _Document(Settings, frozen=True, kw_only=True):
    format_version: int
    method: Method
    unit: Unit
    gain: list[list[float]]
    figures: dict[str, float]
    certificate: dict[str, list[list[float]]]
    checksum: str


def save_design(design: Design, path: PathLike) -> None:
    """Write the design with every default spelt out, so that it means the same to later releases."""
    subject = {"unit": msgspec.to_builtins(design.unit)}
    write_document(path, design.method, subject, design.gain, design.figures, design.certificate)


def load_design(path: PathLike) -> Design:
    """Read a design file and recheck its certificate against the machine that it describes."""
    raw = read_document(path)
    if "plant" in raw:
        raise InputError(f"{path}: is the design of a general plant, not of a unit; only `rotorwatch replay` runs it")
    document = convert(raw, _Document, path)
    unit = document.unit.with_defaults()
    try:
        certificate = {name: np.array(rows) for name, rows in document.certificate.items()}
        design = Design(unit, document.method, np.array(document.gain), document.figures, certificate)
    except ValueError as error:
        reason = error if isinstance(error, InputError) else "a matrix of the certificate is malformed"
        raise InputError(f"{path}: {reason}. The file was edited or damaged; {REMEDY}") from None
    require_unedited(raw, path)
    return design
