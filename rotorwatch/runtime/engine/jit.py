"""How the kernels are compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Record = Any  # one element of a structured array, which a kernel changes in place
Records = NDArray[Any]

_PACKAGE = Path(__file__).parents[2]
_SOURCES = sorted(
    path
    for part in ("runtime/engine/**", "runtime/findings", "calibration", "devices", "devices/machines")
    for path in _PACKAGE.glob(f"{part}/*.py")
)
_DIGEST = hashlib.sha256(b"".join(source.read_bytes() for source in _SOURCES)).hexdigest()[:12]

# Without its runtime (_nrt) numba refuses to compile anything that allocates. Of fastmath it may only fuse
# multiplications with additions; the rest would remove the NaN checks.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}, "nogil": True}


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return cast(
        Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)(function)
    )


def cached(compiler: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """Keep the result of compiling on disk, where that is possible."""
    # numba's cache is blind to edits in other files, but its file names follow this one.
    function.__qualname__ = f"{function.__name__}_{_DIGEST}"
    try:
        return compiler(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable cache folder
        return compiler(**_OPTIONS)(function)


def entry(function: Function) -> Function:
    """Compile a function that Python calls."""
    return cast(Function, cached(lambda **options: numba.njit(no_cfunc_wrapper=True, **options), function))
