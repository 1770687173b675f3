"""Eight float64 values in one SIMD register, for compiled code.

LLVM's own vectoriser spends more on set-up than a loop over eight heads costs. These operations
round exactly as their scalar forms do, and compile on any CPU.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from olq_torch.core.jit import JIT_IS_OFF

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


LANES = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (table_type, index_type), (table, index) = signature.args[:2], arguments[:2]
    parts = zip(cgutils.unpack_tuple(builder, index), index_type, strict=True)
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    array = context.make_array(table_type)(context, builder, table)
    pointer = cgutils.get_item_pointer(context, builder, table_type, array, indices)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _slide(builder: Any, values: Any, places: int, fill: Any) -> Any:
    filler = builder.insert_element(_VECTOR(ir.Undefined), fill, ir.IntType(32)(0))
    sources = [min(lane + places, WIDTH) for lane in range(WIDTH)]
    return builder.shuffle_vector(values, filler, ir.VectorType(ir.IntType(32), WIDTH)(sources))


@intrinsic
def load(_: Any, table: Any, index: Any) -> Any:
    """`load(table, index)`: the entries from `index` on, along the last axis."""
    return LANES(table, index), lambda *call: call[1].load(_address(*call), align=8)


@intrinsic
def store(_: Any, table: Any, index: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(table, index, LANES), emit


@intrinsic
def repeat(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _slide(builder, _VECTOR(ir.Undefined), WIDTH, arguments[0])

    return LANES(types.float64), emit


@intrinsic
def maximum(_: Any, x: Any, y: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return LANES(LANES, LANES), emit


@intrinsic(prefer_literal=True)
def shift(_: Any, values: Any, places: Any, fill: Any) -> Any:
    """Lane i takes lane i + `places`, a literal number; lanes past the end take `fill`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _slide(builder, arguments[0], places.literal_value, arguments[2])

    return LANES(LANES, places, types.float64), emit


@intrinsic
def any_above(_: Any, x: Any, y: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered(">", *arguments), ir.IntType(WIDTH))
        return cgutils.is_not_null(builder, mask)

    return types.boolean(LANES, LANES), emit


def _define(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, x: Any, y: Any) -> Any:
        return LANES(LANES, LANES), lambda *call: getattr(call[1], instruction)(*call[3])

    @overload(symbol)
    def choose(x, y):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba wants these parameters written exactly as the lambda's are.
        return (lambda x, y: apply(x, y)) if x == y == LANES else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")

if JIT_IS_OFF:  # intrinsics exist only in compiled code, so NumPy arrays stand in for registers

    def _lanes(table: Any, index: Any) -> Any:
        return table[index[:-1]][index[-1] : index[-1] + WIDTH]

    globals().update(
        load=lambda table, index: _lanes(table, index).copy(),
        store=lambda table, index, values: np.copyto(_lanes(table, index), values),
        repeat=lambda value: np.full(WIDTH, value),
        maximum=np.maximum,
        shift=lambda values, places, fill: np.append(values[places:], [fill] * places),
        any_above=lambda x, y: bool((x > y).any()),
    )
