"""Asking for a unit's memory while the one before it is worked on. A fleet does not fit in a core's own cache."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rotorwatch.runtime.engine.jit import Record, kernel
from rotorwatch.runtime.engine.kernels.layout import UNIT

AHEAD = 4  # units
_LINE = 64
assert UNIT.fields
_FIRST, _LAST = UNIT.fields["noise_forgetting"][1], UNIT.fields["gamma1"][1] + 2 * _LINE


def _prefetch_typing(context: Any, record: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.gep(builder.bitcast(arguments[0], cgutils.voidptr_t), [arguments[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(prefetch, [address, *map(cgutils.int32_t, (0, 3, 1))])  # to read, keep close, data

    return types.void(record, types.intp), generate


_prefetch = intrinsic(_prefetch_typing)


@kernel
def prefetch_model(unit: Record) -> None:
    """The part of the record that a step reads."""
    for offset in range(_FIRST, _LAST, _LINE):
        _prefetch(unit, offset)
