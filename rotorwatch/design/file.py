"""The design file: a unit, its gain and the certificate, which is rechecked whenever the file is read."""

from dataclasses import dataclass
from typing import Any, Literal

import msgspec
import numpy as np

from rotorwatch.design import aligned, constant_gain, lipschitz, theorem6
from rotorwatch.design.document import REMEDY, read_document, require_unedited, write_document
from rotorwatch.design.lipschitz import CertifiedGain, Matrices
from rotorwatch.devices.machines.unit import MAX_GAP, Unit, phasor_machine
from rotorwatch.devices.quantities import Array, Settings
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike, convert

FORMAT_1_NOTICE = (
    "this design is of format 1. Its certificate leaves out the feedback of the drive held through lost frames, "
    "so on a slow or lossy link the error may grow, and its filter recovers poorly from outages. "
    "To renew it, run `rotorwatch design` on its unit file"
)

Method = Literal["theorem6", "aligned"]


def _shapes(unit: Unit, method: Method, schedule: Array | None) -> dict[str, tuple[int, int]] | None:
    if unit.reads_phasors != (method == "aligned"):
        return None
    if not unit.reads_phasors:
        shapes = {"gain": (3, 1), "eta": (1, 1), "epsilon": (1, 4), **dict.fromkeys(("P1", "P2", "P3", "Q"), (3, 3))}
        return shapes if schedule is None else None
    size = len(phasor_machine(unit).states)
    if schedule is None:
        names = constant_gain.matrix_names(unit.link)
    elif schedule.ndim == 5 and schedule[:, :, :1].shape == (2, 2, 1, size, 2) and schedule.shape[2] <= MAX_GAP + 1:
        names = aligned.matrix_names(schedule.shape[2] - 1)
    else:
        return None
    return {"gain": (size, 2), **dict.fromkeys(names, (size, size))}


@dataclass(frozen=True, eq=False)
class Design:
    """A certified filter for one unit. Making one checks the certificate, so every Design has a good one.

    `schedule[cell, mood, n]` is the gain after n lost frames, for a high (0) or a low (1) E″q, calm (0) or brisk (1).
    `gain` is `schedule[0, 1, 0]`. Theorem 6's designs, and aligned ones of format 1, have `gain` alone.
    """

    unit: Unit
    method: Method
    gain: Array
    figures: dict[str, float]
    certificate: Matrices
    schedule: Array | None = None

    def __post_init__(self) -> None:
        shapes = {name: matrix.shape for name, matrix in {**self.certificate, "gain": self.gain}.items()}
        if shapes != _shapes(self.unit, self.method, self.schedule):
            raise InputError(f"the gain, the certificate and the machine do not fit the method {self.method}")
        claim = CertifiedGain(self.gain, self.figures.get("mu", 0.0), self.certificate)
        if not 0 < claim.mu < 1e100:
            raise InputError("the certificate fails: figures.mu must be a positive number")
        with np.errstate(all="ignore"):
            if self.schedule is not None:
                model = aligned.ErrorModel(self.unit, self.schedule.shape[2] - 1)
                failure = aligned.failed_condition(model, claim._replace(gain=self.schedule))
                if not np.array_equal(self.gain, self.schedule[0, 1, 0]):
                    failure = "the equality of gain and schedule[0, 1, 0]"
            elif self.method == "aligned":
                failure = constant_gain.failed_condition(constant_gain.ErrorModel(self.unit), claim)
            else:
                failure = lipschitz.failed_condition(theorem6.generator_plant(self.unit), claim)
        if failure:
            raise InputError(f"the certificate fails: {failure} does not hold")


def notice(design: Any) -> str | None:
    """What its user should know of a design that an earlier release made."""
    return FORMAT_1_NOTICE if design.unit.reads_phasors and design.schedule is None else None


class _Document(Settings, frozen=True, kw_only=True):
    format_version: int
    method: Method
    unit: Unit
    gain: list[list[float]]
    figures: dict[str, float]
    certificate: dict[str, list[list[float]]]
    checksum: str
    schedule: list[list[list[list[list[float]]]]] | None = None


def save_design(design: Design, path: PathLike) -> None:
    """Write the design with every default spelt out, so that it means the same to later releases."""
    subject = {"unit": msgspec.to_builtins(design.unit)}
    if not design.unit.region.cuts:
        del subject["unit"]["region"]["cuts"]  # format 1 has no such key
    write_document(path, design.method, subject, design.gain, design.figures, design.certificate, design.schedule)


def load_design(path: PathLike) -> Design:
    """Read a design file and recheck its certificate against the machine that it describes."""
    raw = read_document(path)
    if "plant" in raw:
        raise InputError(f"{path}: is the design of a general plant, not of a unit; only `rotorwatch replay` runs it")
    document = convert(raw, _Document, path)
    unit = document.unit.with_defaults()
    try:
        certificate = {name: np.array(rows) for name, rows in document.certificate.items()}
        schedule = None if document.schedule is None else np.array(document.schedule)
        design = Design(unit, document.method, np.array(document.gain), document.figures, certificate, schedule)
    except ValueError as error:
        reason = error if isinstance(error, InputError) else "a matrix of the certificate is malformed"
        raise InputError(f"{path}: {reason}. The file was edited or damaged; {REMEDY}") from None
    require_unedited(raw, path)
    return design
