"""An environment as a stack of wrappers, and what their types tell about it."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gymnasium
from gymnasium import wrappers

from olq_torch.core.errors import InputError
from olq_torch.envs.finite import FiniteMDPEnv

WRAPPERS = (gymnasium.Wrapper, gymnasium.vector.VectorWrapper)
# Wrappers that neither change a step nor keep anything, so the compiled loop may skip them.
INERT = (wrappers.OrderEnforcing, wrappers.PassiveEnvChecker, wrappers.TimeLimit)
# Wrappers that change no step, but must see each one.
RECORDERS = (
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.HumanRendering,
    wrappers.Autoreset,
)
VECTOR_RECORDERS = (wrappers.vector.RecordEpisodeStatistics, wrappers.vector.DictInfoToList)
_TRANSFORMERS = (gymnasium.RewardWrapper, gymnasium.ObservationWrapper, gymnasium.ActionWrapper)
_NORMALISERS = (wrappers.NormalizeReward, wrappers.vector.NormalizeReward)
_REWARD_WRAPPERS = (*_NORMALISERS, gymnasium.RewardWrapper, gymnasium.vector.VectorRewardWrapper)

_TOY_TEXT = Path(gymnasium.__file__).parent / "envs" / "toy_text"
_OURS = Path(__file__).parent


def layers(env: Any) -> list[Any]:
    """From the outermost wrapper to the environment itself."""
    return [env, *layers(env.env)] if isinstance(env, WRAPPERS) else [env]


def all_layers(env: Any) -> list[Any]:
    """`layers`, and then those of each member of a `SyncVectorEnv`."""
    stack = layers(env)
    inside = stack[-1].envs if isinstance(stack[-1], gymnasium.vector.SyncVectorEnv) else []
    return [*stack, *(layer for member in inside for layer in layers(member))]


def innermost(env: Any) -> Any:
    """The environment itself. For a vector of single environments, one like them."""
    return layers(one_like(env))[-1]


def one_like(env: Any) -> Any:
    """For a vector of single environments, one like them, with its wrappers. Or else `env`."""
    base = layers(env)[-1]
    if isinstance(base, gymnasium.vector.SyncVectorEnv):
        return base.envs[0]
    if isinstance(base, gymnasium.vector.AsyncVectorEnv):  # its own are in other processes
        return closed_sample(base.env_fns[0])
    return env


def closed_sample(make: Any) -> Any:
    """A new environment to look at, which holds nothing open."""
    sample = make()
    sample.close()
    return sample


def single_spaces(env: Any) -> tuple[Any, Any]:
    """The observation and action spaces of `env`, or of one member if it is a vector."""
    if isinstance(env, gymnasium.vector.VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def without_recorders(env: Any) -> Any:
    """Without its outer wrappers that only record, which should see the run and nothing else."""
    return without_recorders(env.env) if type(env) in RECORDERS + VECTOR_RECORDERS else env


def members(env: Any) -> list[Any]:
    """The single environments in `env`, or none if a vector environment hides or changes them."""
    if not isinstance(env, gymnasium.vector.VectorEnv):
        return [env]
    env = without_recorders(env)
    is_plain = type(env).step is gymnasium.vector.SyncVectorEnv.step
    return list(env.envs) if is_plain else []


def transforms(wrapper: Any) -> bool:
    """Whether changing observations, actions or rewards is this wrapper's job."""
    if type(wrapper) in INERT + RECORDERS:
        return False
    return isinstance(wrapper, _TRANSFORMERS) or type(wrapper).__module__.startswith("gymnasium.")


def steps_by_known_code(env: Any) -> bool:
    """Whether `step` and `reset` are ours or toy-text's, both of which follow their tables."""
    codes = [getattr(method, "__code__", None) for method in (env.step, env.reset)]
    return any(
        all(code and Path(code.co_filename).is_relative_to(folder) for code in codes)
        for folder in (_TOY_TEXT, _OURS)
    )


def has_taxis_masks(env: Any) -> bool:
    """Whether `action_mask` is toy-text's own, which is a function of the state alone."""
    code = getattr(getattr(env, "action_mask", None), "__code__", None)
    return bool(code and Path(code.co_filename).is_relative_to(_TOY_TEXT))


def inherits_its_table(env: Any) -> bool:
    """Whether the table comes from a class of ours or toy-text's, and not from the user's own."""
    return isinstance(env, FiniteMDPEnv) or any(
        cls.__module__.startswith(("gymnasium.envs.toy_text", "olq_torch.envs"))
        for cls in type(env).__mro__
    )


def time_limit(env: Any) -> int | None:
    """None if there is none, or while it is lifted."""
    limit = min((wrapper._max_episode_steps for wrapper in _time_limits(env)), default=None)
    return None if limit == sys.maxsize else limit


def member_time_limit(env: Any) -> int | None:
    """`time_limit` of an environment, or of the members of any kind of vector."""
    like = one_like(env)
    if isinstance(like, gymnasium.vector.VectorEnv):
        return getattr(like.unwrapped, "max_episode_steps", None)
    return time_limit(like)


@contextmanager
def without_time_limits(envs: Sequence[Any]) -> Iterator[None]:
    """Lifted, and not just ignored, so that the wrappers outside them see the same episodes."""
    limits = [
        (wrapper, wrapper._max_episode_steps) for env in envs for wrapper in _time_limits(env)
    ]
    try:
        for wrapper, _ in limits:
            wrapper._max_episode_steps = sys.maxsize
        yield
    finally:
        for wrapper, limit in limits:
            wrapper._max_episode_steps = limit


@contextmanager
def own_rewards(envs: Sequence[Any]) -> Iterator[bool]:
    """Step past each `NormalizeReward`, and the reward wrappers outside it. Yields whether any is.

    Its scale follows the rewards that a policy earns, so two policies' scores would not compare.
    """
    skipped = {id(layer): layer for env in envs for layer in _rescalers(env)}.values()
    try:
        for layer in skipped:
            layer.step = lambda action, inner=layer.env: inner.step(action)
        yield bool(skipped)
    finally:
        for layer in skipped:
            del layer.step


def _rescalers(env: Any) -> list[Any]:
    *stack, base = layers(env)
    if isinstance(base, gymnasium.vector.AsyncVectorEnv) and _rescalers(one_like(base)):
        raise InputError(
            "A score needs the environment's own rewards, and NormalizeReward hides them in the "
            "AsyncVectorEnv's workers. Put gymnasium.wrappers.vector.NormalizeReward around the "
            "vector instead."
        )
    singles = base.envs if isinstance(base, gymnasium.vector.SyncVectorEnv) else []
    found = [layer for single in singles for layer in _rescalers(single)]
    for layer in reversed(stack):
        if isinstance(layer, _REWARD_WRAPPERS if found else _NORMALISERS):
            found.append(layer)
    return found


def _time_limits(env: Any) -> list[Any]:
    return [layer for layer in layers(env) if isinstance(layer, wrappers.TimeLimit)]
