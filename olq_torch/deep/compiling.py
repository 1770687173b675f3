"""Running an agent's graphs under `torch.compile`, with CUDA graphs on a GPU.

At each call, torch checks that nothing which the code depends on has changed. For a small network
that takes as long as the graph itself. So while nobody else can touch the agent, as between a
run's logged points, the graph that passed the check is called directly.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from olq_torch.envs.tensors import flatten

RECOMPILES = 6  # of one function for one kind of agent. More means that a part keeps changing.
Function = Callable[..., Any]
_latest = threading.local()  # the graph that torch last called, with its inputs and outputs


class Checked(NamedTuple):
    """A graph that has passed torch's checks, and its inputs."""

    graph: Function
    inputs: list[Tensor]  # mostly the agent's weights and tables
    places: list[tuple[int, int]]  # the others: where in `inputs`, and which argument
    results: list[int | None]  # where each of the function's is among the outputs

    def __call__(self, arguments: Sequence[Any]) -> list[Tensor | None]:
        for place, argument in self.places:
            self.inputs[place] = arguments[argument]
        outputs = self.graph(*self.inputs)
        return [None if place is None else outputs[place] for place in self.results]


class Compiler:
    """Calls functions that return a list of tensors. One that cannot be compiled runs eagerly.

    Each is a single graph, so a failure to compile comes before any tensor has changed.
    """

    def __init__(self) -> None:
        self.failures: dict[str, str] = {}  # by the function's name
        self.is_undisturbed = False
        self.draw_nothing: set[Function] = set()  # checked, and seen to use no random numbers
        self._checked: dict[Any, Checked] = {}
        self._kind: Hashable = None

    def __call__(self, function: Function, agent: Any, arguments: tuple[Any, ...]) -> Any:
        if function.__name__ in self.failures:
            return function(agent, *arguments)
        if is_cuda := agent.is_cuda:
            torch.compiler.cudagraph_mark_step_begin()
        leaves = flatten(arguments)
        key = function, *[x if x is None else (x.shape, x.stride(), x.dtype) for x in leaves]
        if checked := self._checked.get(key):
            result = checked(leaves)
        else:
            self._kind, _latest.call = self._kind or agent.compiled_kind(), None
            mark_static(vars(agent).values())
            stream = torch.get_rng_state()
            try:
                result = _compiled(function, self._kind)(agent, *arguments)
            except _compile_errors() as error:
                cause = getattr(error, "inner_exception", error)
                self.failures[function.__name__] = str(cause).strip().partition("\n")[0][:200]
                return function(agent, *arguments)
            if self.is_undisturbed and (found := _as_checked(leaves, result)):
                self._checked[key] = found
                if not is_cuda and stream.equal(torch.get_rng_state()):
                    self.draw_nothing.add(function)
        # A CUDA graph overwrites its last output.
        return [x if x is None else x.clone() for x in result] if is_cuda else result

    @contextlib.contextmanager
    def undisturbed(self) -> Iterator[None]:
        """In here, a graph that has passed the check is called directly, until `recheck`."""
        self.is_undisturbed = True
        try:
            yield
        finally:
            self.is_undisturbed = False
            self._checked.clear()
            self.draw_nothing.clear()

    def recheck(self) -> None:
        """Call when the agent has changed in a way that the graphs depend on."""
        self._checked.clear()
        self.draw_nothing.clear()
        self._kind = None

    def __reduce__(self) -> Any:
        return Compiler, ()  # a copy of the agent makes its own


def mark_static(values: Iterable[Any]) -> None:
    """A CUDA graph may only write to tensors that stay in place, as a module's are taken to."""
    for value in values:
        if isinstance(value, Tensor) and value.is_cuda:
            torch._dynamo.mark_static_address(value, guard=False)


def _as_checked(leaves: list[Any], result: list[Tensor | None]) -> Checked | None:
    """None if calling the graph would not be all that the function does."""
    tensors = {id(x): i for i, x in enumerate(leaves) if x is not None}
    if _latest.call is None or len(tensors) < sum(x is not None for x in leaves):
        return None
    graph, inputs, outputs, is_repeat = _latest.call
    made = {id(x): place for place, x in enumerate(outputs)}
    if not is_repeat or set(made) != {id(x) for x in result if x is not None}:
        return None  # a part may count its calls in Python, or assign a tensor to an attribute
    places = [(place, tensors[id(x)]) for place, x in enumerate(inputs) if id(x) in tensors]
    return Checked(graph, list(inputs), places, [made.get(id(x)) for x in result])


@functools.lru_cache(maxsize=48)
def _compiled(function: Function, kind: Hashable) -> Function:
    from olq_torch.deep.backend import inductor

    def recording(module: torch.fx.GraphModule, examples: list[Tensor]) -> Function:
        graph = inductor(module, examples)
        has_run = False

        def recorded(*inputs: Tensor) -> Any:
            nonlocal has_run
            outputs = graph(*inputs)
            _latest.call, has_run = (graph, inputs, outputs, has_run), True
            return outputs

        return recorded

    compiled = torch.compile(  # type: ignore[call-overload]
        function,
        backend=recording,
        fullgraph=True,
        dynamic=False,
        recompile_limit=RECOMPILES,
        isolate_recompiles=True,
    )
    # Trace the gradient into the same graph, and notice hooks that are added to a module later.
    tracing = torch._dynamo.config.patch(trace_autograd_ops=True, skip_nnmodule_hook_guards=False)
    return tracing(compiled)


def _compile_errors() -> tuple[type[Exception], ...]:
    return torch._dynamo.exc.TorchDynamoException, torch._dynamo.exc.FailOnRecompileLimitHit
