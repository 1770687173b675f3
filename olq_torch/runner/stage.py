"""Finding environments in which a run's greedy policy can be played, without disturbing the run."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AsyncVectorEnv, VectorEnv

from olq_torch.core.errors import InputError, brief
from olq_torch.envs import layers
from olq_torch.envs.copies import faithful_copy
from olq_torch.runner.scoring.play import copies_of, spaces_of

_VECTOR_OPTIONS = ("num_envs", "vectorization_mode", "vector_kwargs", "wrappers")
AFRESH_NOTE = (
    "Evaluations along the way were in environments made afresh, which lack any change by the "
    "AsyncVectorEnv's `set_attr` or `call`. Give olq.run an `eval_env` if there was one."
)


class Stage:
    """`env` is the one that is learned in. `own` is the user's choice; `spare` makes a new one."""

    def __init__(self, env: Any, own: Any = None, spare: Callable[[], Any] | None = None) -> None:
        self._env, self._spare, self.spaces = env, spare, spaces_of(env)
        self.notes: list[str] = []
        self.own = own() if callable(own) and not isinstance(own, gymnasium.Env) else own
        if self.own is None:
            return
        if isinstance(self.own, VectorEnv) or not hasattr(self.own, "step"):
            raise InputError(f"eval_env must make a single environment, not {brief(self.own)}.")
        if any(layers.layers(self.own)[-1] is layers.layers(x)[-1] for x in layers.members(env)):
            raise InputError(
                "eval_env must be another environment than the one that is learned in."
            )

    def single(self, is_last: bool) -> Any | None:
        if self.own is not None:
            return self.own
        bare = layers.without_onlookers(self._env)
        if type(bare) is AsyncVectorEnv:  # no copy can be had, so at the end it is played itself
            self.notes = self.notes if is_last else [AFRESH_NOTE]
            return None if is_last else bare.env_fns[0]()
        members = layers.members(self._env)
        # Copied afresh each time, since a wrapper may learn along the way, as normalisers do.
        twin = faithful_copy(members[0]) if members else _single_like(bare)
        if twin is None and is_last and members:  # after the last step, using it does no harm
            return layers.without_onlookers(members[0])
        return self._spare() if twin is None and self._spare else twin

    def for_episodes(self, is_last: bool) -> Any | None:
        """A single environment, or at the end an `AsyncVectorEnv`."""
        env, bare = self.single(is_last), layers.without_onlookers(self._env)
        return bare if env is None and type(bare) is AsyncVectorEnv else env

    def lanes(self, count: int, is_last: bool) -> list[Any]:
        """Up to `count` single environments; or else a vector of them; or else nothing."""
        if (env := self.single(is_last)) is not None:
            is_enough = count == 1 or env is self.own
            return [env] if is_enough else copies_of([env] * count) or [env]
        if not isinstance(self._env, VectorEnv):
            return []
        return copies_of([self._env]) or [layers.without_onlookers(self._env)] * is_last


def _single_like(vector: Any) -> Any | None:
    """One environment like the members of a vector environment that does not show them."""
    is_native = vector is vector.unwrapped and not hasattr(vector, "env_fns")
    if not (is_native and vector.spec and vector.spec.entry_point):
        return None
    options = {k: v for k, v in vector.spec.kwargs.items() if k not in _VECTOR_OPTIONS}
    single = gymnasium.make(vector.spec.id, **options)
    settings = vars(single.unwrapped)
    for name, value in vars(vector).items():  # which may have been changed since it was made
        if not name.startswith("_") and all(map(np.isscalar, (value, settings.get(name)))):
            settings[name] = value
    return single
