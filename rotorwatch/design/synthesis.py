"""From a unit to a design, by the method that suits it."""

from collections.abc import Callable

from msgspec.structs import replace

from rotorwatch.design.aligned_search import design_aligned
from rotorwatch.design.file import Design
from rotorwatch.design.solver import solver_order
from rotorwatch.design.theorem6_gain import design_theorem6
from rotorwatch.devices.machines.models import EQ1, discretise
from rotorwatch.devices.machines.region import doubts
from rotorwatch.devices.machines.unit import DATA_SHEET, NOT_GIVEN, Unit, phasor_machine
from rotorwatch.devices.quantities import spectral_radius
from rotorwatch.errors import InputError, NoDesignError


def design_filter(
    unit: Unit,
    method: str = "auto",
    *,
    solver: str | None = None,
    note: Callable[[str], None] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Design:
    """Design a certified filter. `method` is auto, theorem6 or aligned; `progress` is told of each step.

    `note` is told why auto passes a method over, and of doubtful constants. Raises NoDesignError where no design is
    found, and SolverError if the solvers crash.
    """
    if method not in ("auto", "theorem6", "aligned"):
        raise InputError(f"unknown method {method!r}; use auto, theorem6 or aligned")
    solver_order(solver)
    if not unit.reads_phasors:
        if method == "aligned":
            raise NoDesignError("the aligned method needs phasors, and this model has only p_pu; use --method theorem6")
        result, figures = design_theorem6(unit, solver)
        return Design(unit, "theorem6", result.gain, figures, result.certificate)
    if method == "theorem6":
        raise NoDesignError(f"{_beyond_theorem6(unit)}; use --method aligned")
    if method == "auto" and note:
        note(f"{_beyond_theorem6(unit)}; taking the aligned method.")
    if note and (unreal := doubts(phasor_machine(unit))):
        note(f"Note: {'; '.join(unreal)}. The design may take longer, cover less, or fail.")
    if unit.tolerance is NOT_GIVEN:
        unit = replace(unit, tolerance=DATA_SHEET)
    unit, result, figures = design_aligned(unit.with_defaults(), solver, progress or (lambda step: None))
    return Design(unit, "aligned", result.gain[0, 1, 0], figures, result.certificate, schedule=result.gain)


def _beyond_theorem6(unit: Unit) -> str:
    machine = phasor_machine(unit)
    F, fluxes = discretise(machine, 1 / unit.pmu.rate).F, list(machine.states[EQ1:-1])
    alone = f" ({spectral_radius(F[fluxes][:, fluxes]):.4f} for its fluxes alone)" if fluxes else ""
    return f"Theorem 6 needs a spectral radius ρ(A) below 0.7071, and this machine has {spectral_radius(F):.4f}{alone}"
