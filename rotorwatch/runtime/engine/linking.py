"""Large kernels that are compiled on their own, and called through a pointer.

numba optimises a kernel again inside each caller, all the way up, which for these would take most of the first run. The
pointer also lets one that is seldom needed be compiled when it is first called.
"""

import ctypes
from collections.abc import Callable
from typing import Any, cast

import llvmlite.binding
import numba
from llvmlite import ir
from numba.extending import intrinsic

from rotorwatch.runtime.engine.jit import Function, cached

LINKS: dict[str, "Link"] = {}
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 3, ctypes.c_int64)


class Link:
    """To a function of (the unit, the slot before, the slot, an integer) that gives an integer."""

    records: tuple[Any, ...] = ()  # the dtypes of the first three

    def __init__(self, function: Callable[..., int]) -> None:
        self.seldom = False
        self.failure: BaseException | None = None
        self._function, self._compiled = function, None
        self._stub = _C_FUNCTION(self._first_call)
        self._pointer = ctypes.cast(self._stub, ctypes.c_void_p)
        self.symbol = f"{function.__module__}.{function.__name__}.pointer"
        llvmlite.binding.add_symbol(self.symbol, ctypes.addressof(self._pointer))

    def bind(self) -> None:
        """Compile it, or read it from the cache."""
        if self._compiled is None:
            signature = numba.int64(*map(numba.from_dtype, self.records), numba.int64)
            compiled = cached(lambda **options: numba.cfunc(signature, **options), self._function)
            self._compiled, self._pointer.value = compiled, compiled.address

    def _first_call(self, *arguments: Any) -> int:
        try:
            if not self.failure:
                self.bind()
                return int(_C_FUNCTION(self._pointer.value or 0)(*arguments))
        except BaseException as error:  # it cannot pass through the kernel, so `check` raises it afterwards
            self.failure = error
        return 0


def apart(function: Function) -> Function:
    """Decorates such a kernel. Other kernels call it as they would any."""
    LINKS[function.__name__] = link = Link(function)

    def typing(context: Any, unit: Any, before: Any, slot: Any, flag: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = ir.FunctionType(ir.IntType(64), [argument.type for argument in arguments])
            pointer = builder.module.globals.get(link.symbol) or ir.GlobalVariable(
                builder.module, kind.as_pointer(), link.symbol
            )
            return builder.call(builder.load(pointer), arguments)

        return numba.int64(unit, before, slot, numba.int64), generate

    return cast(Function, intrinsic(typing))


def seldom(function: Function) -> Function:
    """The same for one that many a replay never needs."""
    caller = apart(function)
    LINKS[function.__name__].seldom = True
    return caller


def check() -> None:
    """Raise what went wrong, such as an interrupt, while a kernel was compiled in the middle of a call."""
    for link in LINKS.values():
        if failure := link.failure:
            link.failure = None
            raise failure
