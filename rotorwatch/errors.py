"""The errors that rotorwatch raises on purpose, each with the command's exit status."""


class RotorwatchError(Exception):
    """A run or a check failed."""

    exit_status = 1


class InputError(RotorwatchError, ValueError):
    """A file, an option or an argument is wrong."""

    exit_status = 2


class NoDesignError(RotorwatchError):
    """The inequalities have no solution: the request has to be relaxed."""

    exit_status = 3


class SolverError(RotorwatchError):
    """The solvers gave no usable answer, which says nothing about whether a design exists."""
