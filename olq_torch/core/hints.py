"""What LLVM must be told to compile a step well: that its loops are short, and which way it goes.

Left alone, it unrolls each loop over a few actions as if there were thousands, and gives a rare
branch as many registers as the usual one.
"""

import gc
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.extending import lower_builtin, type_callable


def seldom(condition: Any) -> bool:
    """`condition` itself. As in `if seldom(…):`, it tells the compiler to expect False."""
    return bool(condition)


@type_callable(seldom)
def _type_seldom(context: Any) -> Any:
    return lambda condition: types.boolean if condition == types.boolean else None


@lower_builtin(seldom, types.boolean)
def _lower_seldom(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    bit = ir.IntType(1)
    expect = builder.module.declare_intrinsic("llvm.expect", [bit], ir.FunctionType(bit, [bit] * 2))
    return builder.call(expect, [arguments[0], bit(0)])


class _LowerForSize(Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


@register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringForSize(NativeLowering):
    _name = "olq_lowering_for_size"
    lowering_class = _LowerForSize


class ShortLoops(CompilerBase):
    """Numba's usual pipeline, except that loops stay as they are written."""

    def compile_extra(self, function: Any) -> Any:
        was_on = gc.isenabled()
        gc.disable()  # compiling makes many objects, and each search would cover all of torch's
        try:
            return super().compile_extra(function)
        finally:
            if was_on:
                gc.enable()

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_LoweringForSize if step is NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]
