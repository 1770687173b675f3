"""Inductor, as the agents' graphs use it. It takes a second to import, so only compiling does."""

import math
from typing import Any

import torch
from torch import Tensor, fx
from torch._inductor import compile_fx
from torch._inductor.custom_graph_pass import CustomGraphPass, get_hash_for_files
from torch._inductor.decomposition import select_decomp_table

SMALL_PRODUCT = 2**13  # multiplications


class ShareRepeats(CustomGraphPass):
    """Compute each value once. Inductor does that only where it makes the backward graph itself.

    So a part may ask for the same values again, as a head's targets do, at no cost.
    """

    def __call__(self, graph: fx.Graph) -> None:
        first: dict[str, fx.Node] = {}
        for node in list(graph.nodes):
            if node.op != "call_function" or "empty" in str(node.target):
                continue
            if node.is_impure():  # a write, or a random draw
                first.clear()
            elif (found := first.setdefault(_call_of(node), node)) is not node:
                node.replace_all_uses_with(found)
                graph.erase_node(node)

    def uuid(self) -> bytes:
        return get_hash_for_files((__file__,))


def _call_of(node: fx.Node) -> str:
    return repr((node.target, node.args, node.kwargs))


def _mm(x: Tensor, y: Tensor) -> Any:
    """A small product as a sum, which is fused with its neighbours. Calling BLAS costs more."""
    if x.numel() * y.shape[1] > SMALL_PRODUCT:
        return NotImplemented
    return (x[:, :, None] * y).sum(1)


def _addmm(bias: Tensor, x: Tensor, y: Tensor, beta: float = 1, alpha: float = 1) -> Any:
    """The bias is then added in the activation's loop, and not in a pass of its own."""
    return alpha * (x @ y) + (beta * bias if beta else 0)  # with beta = 0, it may hold a NaN


def _pow(base: float, x: Tensor) -> Any:
    """Inductor computes an `exp` once, but would repeat Adam's β^t for every weight."""
    return (x * math.log(base)).exp() if 0 < base < 1 else NotImplemented


def inductor(module: fx.GraphModule, examples: list[Any]) -> Any:
    settings: dict[str, Any] = {"post_grad_custom_pre_pass": ShareRepeats()}
    table = select_decomp_table()
    if any(isinstance(x, Tensor) and x.is_cuda for x in examples):
        settings["triton.cudagraphs"] = True
    else:
        # Shapes are checked before each call, so the graph need not check them again.
        settings |= {"cpp_wrapper": True, "memory_planning": True, "size_asserts": False}
        settings["pattern_matcher"] = False  # it would undo `_addmm`
        aten = torch.ops.aten
        table = table | {aten.mm.default: _mm, aten.addmm.default: _addmm, aten.pow.Scalar: _pow}
    return compile_fx.compile_fx(module, examples, config_patches=settings, decompositions=table)
