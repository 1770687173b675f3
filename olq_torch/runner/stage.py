"""Finding environments in which a policy can be played, without disturbing a run."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from typing import Any

from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from olq_torch.core.errors import InputError, brief
from olq_torch.envs import layers
from olq_torch.envs.built_in.lost_sales import LostSalesEnv
from olq_torch.envs.built_in.on_device import SimulatedTensorEnv
from olq_torch.envs.built_in.simulated import SimulatedEnv
from olq_torch.envs.built_in.vector import SimulatedVectorEnv
from olq_torch.envs.copies import faithful_copy
from olq_torch.envs.task import Task
from olq_torch.runner.global_streams import own_global_streams
from olq_torch.runner.scoring.play import LONG_STREAM, copies_for
from olq_torch.runner.scoring.policies import random_policy
from olq_torch.runner.scoring.streams import source_for

NATIVE = (SimulatedVectorEnv, SimulatedTensorEnv)  # both play as their single form does
AFRESH_NOTE = (
    "Evaluations along the way were in environments made afresh, which lack any change by the "
    "AsyncVectorEnv's `set_attr` or `call`. Give olq.run an `eval_env` if there was one."
)
_IN_TRAINING: list[Any] = []  # the innermost environments of the runs under way


class Stage:
    """`envs` are learned in: one environment or vector, or several from the same maker.

    `own` is the user's choice for evaluation, and `spare` makes a new one like `envs`.
    """

    def __init__(self, envs: Any, own: Any = None, spare: Callable[[], Any] | None = None) -> None:
        self.envs = list(envs) if isinstance(envs, Sequence) else [envs]
        self._spare, self.spaces = spare, layers.single_spaces(self.envs[0])
        self._bare = layers.without_recorders(self.envs[0])
        self.notes: list[str] = []
        self.built_in_copies: int | None = None  # a run's `eval_envs`
        self._can_copy: bool | None = None  # until it is tried
        is_maker = callable(own) and (isinstance(own, type) or not hasattr(own, "step"))
        self.own = own() if is_maker else own
        if self.own is None:
            return
        if not hasattr(self.own, "step"):
            raise InputError(f"eval_env must make an environment, not {brief(self.own)}.")
        if set(map(id, _bases(self.own))) & set(map(id, _bases(self.envs[0]))):
            raise InputError(
                "eval_env must be another environment than the one that is learned in."
            )

    def try_copy(self, task: Task) -> None:
        """Take one step in a copy. If that fails, no copy is used for the rest of the run."""
        if self._can_copy is not None:
            return
        self._can_copy = False
        with own_global_streams(0), suppress(Exception):
            if twins := copies_of(envs_in(self._bare)[:1]):
                source = source_for(twins, replace(task, duration=None))
                source.start(0)
                source.play(random_policy(self.spaces[1]))
                self._can_copy = True

    def originals(self, steps: int) -> list[Any]:
        """What an evaluation of this length is about: all of a vector's members, since they may
        differ, and otherwise as many as leave each copy long enough."""
        bare = self._bare
        if self.own is not None:
            return envs_in(self.own)
        is_ours = type(bare) in (SimulatedEnv, LostSalesEnv)
        if self.built_in_copies and (is_ours or type(bare) in NATIVE):
            return [SimulatedVectorEnv(bare.recipe, min(self.built_in_copies, steps))]
        if type(bare) in NATIVE:
            return [SimulatedVectorEnv(bare.recipe, min(bare.num_envs, copies_for(steps)))]
        if isinstance(bare, VectorEnv):
            return envs_in(bare)
        # Built-ins have no seasons, so many short streams are as good as one long one.
        count = copies_for(steps) if is_ours else max(1, steps // LONG_STREAM)
        return list(map(layers.without_recorders, self.envs[:count]))

    @contextmanager
    def scoring_envs(self, steps: int, is_last: bool) -> Iterator[list[Any]]:
        """`originals`, or stand-ins while the run still needs those. Empty if there are none."""
        originals = self.originals(steps)
        # Copied afresh each time, since a wrapper may learn along the way, as normalisers do.
        if self.own is None and (twins := self._copies(originals)):
            yield twins
        elif self.own is not None or is_last:
            yield originals
        elif type(self._bare) is AsyncVectorEnv:
            self.notes = [AFRESH_NOTE]
            with closing(SyncVectorEnv(self._bare.env_fns)) as fresh:
                yield fresh.envs
        elif self._spare:
            with closing(self._spare()) as spare:
                yield [spare]
        else:
            yield []

    def spare_env(self) -> Any | None:
        """For a trial: a single environment like the first of `envs`, or else a vector's copy."""
        single = self.single()
        return (self._copies([self._bare]) or [None])[0] if single is None else single

    def single(self) -> Any | None:
        """A new single environment like the first of `envs` or its first member, if one exists."""
        if type(self._bare) is AsyncVectorEnv:
            return self._bare.env_fns[0]()
        if type(self._bare) in NATIVE:
            return self._bare.recipe.environment()
        members = layers.members(self._bare)
        if members and (twins := self._copies(members[:1])):
            return twins[0]
        return self._spare() if self._spare else None

    def _copies(self, envs: list[Any]) -> list[Any] | None:
        return None if self._can_copy is False else copies_of(envs)


def envs_in(env: Any) -> list[Any]:
    """Single environments, or one vector that hides its members. Recording wrappers are off."""
    return list(map(layers.without_recorders, layers.members(env) or [env]))


def copies_of(envs: Sequence[Any]) -> list[Any] | None:
    """A faithful copy of each, or None if one has none."""
    twins = []
    for env in envs:
        if (twin := faithful_copy(env)) is None:
            return None
        twins.append(twin)
    return twins


@contextmanager
def in_training(env: Any) -> Iterator[None]:
    bases = _bases(env)
    _IN_TRAINING.append(bases)
    try:
        yield
    finally:
        _IN_TRAINING[:] = [each for each in _IN_TRAINING if each is not bases]


def refuse_if_training(envs: Sequence[Any]) -> None:
    """A run's callback may evaluate, but must not reset the run's own environment."""
    busy = {id(base) for bases in _IN_TRAINING for base in bases}
    if any(id(base) in busy for env in envs for base in _bases(env)):
        raise InputError(
            "This environment is being learned in and cannot be copied, so playing it would "
            "disturb the run. Evaluate in another one."
        )


def _bases(env: Any) -> list[Any]:
    return [layer for layer in layers.all_layers(env) if not isinstance(layer, layers.WRAPPERS)]
