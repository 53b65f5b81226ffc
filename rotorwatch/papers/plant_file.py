"""Plant files, and the designs made from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from rotorwatch.design.document import REMEDY, read_document, require_unedited, write_document
from rotorwatch.design.lipschitz import Matrices
from rotorwatch.devices.quantities import Array, Settings
from rotorwatch.errors import InputError, RotorwatchError
from rotorwatch.files import PathLike, convert, read_toml
from rotorwatch.papers.problem import Problem, Samples, Solution

# method: (its module in this package, its class)
METHODS = {
    "one-sided": ("one_sided", "OneSided"),
    "one-sided-reduced": ("one_sided_reduced", "OneSidedReduced"),
    "theorem5": ("lossy_link", "Theorem5"),
    "theorem6": ("lossy_link", "Theorem6"),
    "xu-van-dooren": ("xu_van_dooren", "XuVanDooren"),
    "fridman-shaked-xie": ("fridman", "FridmanShakedXie"),
    "basin": ("basin", "Basin"),
    "ryu-son-kwon": ("ryu", "RyuSonKwon"),
}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def parse_plant(keys: dict[str, Any], source: PathLike) -> Problem:
    method = keys.get("method")
    if not isinstance(method, str) or method.strip().lower() not in METHODS:
        raise InputError(f"{source}: method is {method!r:.40}; use one of {', '.join(METHODS)}")
    module, name = METHODS[method := method.strip().lower()]
    plant: Problem = convert(keys | {"method": method}, getattr(import_module(f"{__package__}.{module}"), name), source)
    try:
        plant.sizes()
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return plant


def load_plant(path: PathLike) -> Problem:
    """Read a plant file and check its dimensions."""
    return parse_plant(read_toml(path), path)


def make_plant(method: str, **keys: Any) -> Problem:
    """A plant from the keys of a plant file. Matrices may be arrays, and nonlinearities callables."""
    return parse_plant(_plain(keys) | {"method": method}, "make_plant")


@dataclass(frozen=True, eq=False)
class PlantDesign:
    """A filter for a general plant. Making one checks the certificate."""

    plant: Problem
    gain: Array
    figures: dict[str, float]
    certificate: Matrices

    def __post_init__(self) -> None:
        try:
            with np.errstate(all="ignore"):
                failure = self.plant.failed_condition(self._solution)
        except (KeyError, IndexError, ValueError):
            raise InputError(f"the gain, figures and certificate do not fit the method {self.method}") from None
        if failure:
            raise InputError(f"the certificate fails: {failure} does not hold")

    @property
    def method(self) -> str:
        return str(self.plant.__struct_config__.tag)

    @property
    def _solution(self) -> Solution:
        return Solution(self.gain, self.figures, self.certificate)

    def describe(self) -> list[tuple[str, str]]:
        return self.plant.describe(self._solution)

    def run(self, time: ArrayLike, y: ArrayLike, u: ArrayLike | None = None) -> dict[str, Array]:
        """Filter a sampled log, with a row of measurements `y` and known inputs `u` for each instant of `time`."""
        time = np.asarray(time, float)
        if time.ndim != 1 or not len(time) or not np.isfinite(time).all() or (np.diff(time) <= 0).any():
            raise InputError("time must be a column of numbers that rise from row to row")
        tables = []
        for letter, given, width in zip("yu", (y, u), self.plant.sizes(), strict=True):
            table = np.zeros((len(time), 0)) if given is None else np.asarray(given, float)
            table = table[:, None] if table.ndim == 1 else table
            if table.shape != (len(time), width):
                raise InputError(f"{letter} must have {len(time)} rows, one for each time, and {width} columns")
            bad = np.isinf(table) if letter == "y" and self.plant.takes_lost_samples() else ~np.isfinite(table)
            if bad.any():
                raise InputError(
                    f"{letter} has no finite value at time {time[bad.any(axis=1)][0]:.13g}; this method needs one"
                )
            tables.append(table)
        with np.errstate(all="ignore"):
            estimates = self.plant.run(self._solution, Samples(time, *tables))
        if any(np.isinf(column).any() or np.isnan(column[-1]) for column in estimates.values()):
            raise RotorwatchError(
                "the filter gave no finite estimate; check that the log is of this plant, and long enough"
            )
        return {"time": time, **estimates}

    def save(self, path: PathLike) -> None:
        try:
            plant = msgspec.to_builtins(self.plant)
        except TypeError:
            raise InputError("a plant with a Python callable cannot be saved; give named terms in its place") from None
        write_document(path, self.method, {"plant": plant}, *self._solution)


def design_plant(plant: Problem, *, solver: str | None = None) -> PlantDesign:
    """Raises NoDesignError where no filter exists, and SolverError where the solvers could not tell."""
    return PlantDesign(plant, *plant.solve(solver))


class _Document(Settings, frozen=True, kw_only=True):
    format_version: int
    method: str
    plant: dict[str, Any]
    gain: list[list[float]]
    figures: dict[str, float]
    certificate: dict[str, list[list[float]]]
    checksum: str


def load_plant_design(path: PathLike) -> PlantDesign:
    """Read a general plant's design file, and recheck its certificate."""
    raw = read_document(path)
    document = convert(raw, _Document, path)
    plant = parse_plant(document.plant, path)
    try:
        certificate = {name: np.array(rows) for name, rows in document.certificate.items()}
        design = PlantDesign(plant, np.array(document.gain), document.figures, certificate)
    except ValueError as error:
        reason = error if isinstance(error, InputError) else "a matrix of the certificate is malformed"
        raise InputError(f"{path}: {reason}. The file was edited or damaged; {REMEDY}") from None
    require_unedited(raw, path)
    return design
