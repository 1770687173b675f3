"""An environment's model, and how far it can be trusted to be the environment that is played."""

import functools
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from gymnasium.spaces import Discrete

from olq_torch.core.errors import InputError
from olq_torch.envs import layers
from olq_torch.envs.mask_sources import mask_method
from olq_torch.envs.spaces import Indexer, is_finite
from olq_torch.envs.trust.evidence import Evidence
from olq_torch.mdp.model import FiniteMDP

NO_TABLE = "The environment has no model: no table of transitions, or one too large to hold."
_UNTRIED = "That could not be checked by trying every action in a copy of the environment."
_RECENT: deque[FiniteMDP] = deque(maxlen=2)


@runtime_checkable
class HasModel(Protocol):
    model: Any


@runtime_checkable
class HasTable(Protocol):
    """As in Gymnasium's toy-text environments."""

    P: Any  # P[s][a] = [(probability, next_state, reward, terminated), …]
    initial_state_distrib: Any


class Trust(NamedTuple):
    model: FiniteMDP | None
    why_no_model: str = ""
    can_simulate: bool = False  # the compiled loop may stand in for the environment
    needs_watching: bool = False  # it rests on observation, so the run's steps are checked too
    allows_noise: bool = False  # in that check, its rewards may be the means of noisy ones
    gives_masks: bool = False  # as far as is known before a run


def find_model(envs: Sequence[Any], time_outs: bool, masks: bool) -> Trust:
    """The model that all of `envs` share. `time_outs` and `masks` are the rules of the run."""
    try:
        model = _declared_model(envs[0])
        for other in envs[1:]:
            if _build(other) != _build(envs[0]) or not _same(_declared_model(other), model):
                raise InputError("The environments that are played at once have different models.")
        trust = _examine(envs[0], model, time_outs, masks)
    except InputError as error:
        return Trust(None, str(error))
    return trust._replace(model=_cached(trust.model or model))


def has_model(env: Any, model: FiniteMDP) -> bool:
    """Whether `env` declares this model, or one from which masks have made it."""
    try:
        declared = _declared_model(env)
        if declared.available.shape == model.available.shape and model.stand_in is not None:
            declared = declared.restricted(model.available)
    except InputError:
        return False
    return declared is model or signature(declared) == signature(model)


@functools.lru_cache(maxsize=2)
def signature(model: FiniteMDP) -> list[float]:
    """Two numbers that another model is unlikely to share, even to within rounding."""
    weights = model.probability * (2 + np.cos(model.pair + 0.1 * model.next_state + model.terminal))
    return [float(weights.sum()), float((weights * np.abs(model.reward)).sum())]


def _examine(env: Any, model: FiniteMDP, time_outs: bool, masks: bool) -> Trust:
    """By type where the code is known, and else by observation. Raises the reason for distrust."""
    *wrappers, base = layers.layers(env)
    unknown_wrappers = [w for w in wrappers if type(w) not in layers.INERT + layers.RECORDERS]
    known = layers.steps_by_known_code(base)
    skippable = all(type(w) in layers.INERT for w in wrappers)
    skippable &= getattr(base, "render_mode", None) != "human"
    gives_masks = known and (hasattr(base, "action_mask") or bool(mask_method(env)))  # as Taxi
    if known and not unknown_wrappers and not (masks and gives_masks):
        return Trust(model, can_simulate=skippable, gives_masks=gives_masks)
    if known and not unknown_wrappers and not mask_method(env) and layers.has_taxis_masks(base):
        allowed = np.array([base.action_mask(s) for s in range(model.states)], np.bool_)
        masked = model.restricted(allowed | ~model.restricted(allowed).reachable[:, None])
        return Trust(masked, can_simulate=skippable, gives_masks=True)

    # These need torch, which `olq inspect` can mostly do without.
    from olq_torch.envs.copies import faithful_copy
    from olq_torch.envs.trust import probe

    # Code that declares a model of its own vouches for it. Code that was added to it does not.
    declares = not known and not layers.inherits_its_table(base)
    allows_noise = declares and not unknown_wrappers and isinstance(base, HasModel)
    twin = faithful_copy(env) if model.states * model.actions <= probe.MOST_PAIRS else None
    report = None
    if twin is not None:
        report = probe.probe(twin, Evidence(model, allows_noise), time_outs, masks)
    if report and report.objection:
        raise InputError(report.objection)
    if not (report and report.is_complete):
        if unknown_wrappers:
            raise InputError(
                f"The wrapper {_name(unknown_wrappers[0])} may change the model. {_UNTRIED}"
            )
        if not known and not declares:
            raise InputError(f"{_name(base)} has its own step or reset. {_UNTRIED}")
        if known:
            raise InputError(f"The table does not say which actions the masks allow. {_UNTRIED}")
        if layers.time_limit(env) and not time_outs:
            raise InputError(f"The model may not hold past the time limit. {_UNTRIED}")
        return Trust(model, needs_watching=True, allows_noise=allows_noise)
    if (report.allowed != model.available).any():
        model = model.restricted(report.allowed)
    return Trust(
        model,
        can_simulate=skippable and (known or (declares and report.is_exact)),
        needs_watching=not known or bool(unknown_wrappers),
        allows_noise=allows_noise,
        gives_masks=report.gives_masks,
    )


def _declared_model(env: Any) -> FiniteMDP:
    *wrappers, base = layers.layers(env)
    model = base.model if isinstance(base, HasModel) else None
    if not isinstance(model, FiniteMDP):
        if not isinstance(base, HasTable) or not isinstance(base.P, dict):
            raise InputError(NO_TABLE)
        model = _from_table(base)
    for wrapper in filter(layers.transforms, wrappers):
        raise InputError(f"The wrapper {_name(wrapper)} may change the environment's model.")
    if vars(base).get("fickle_passenger"):
        raise InputError("Taxi's table leaves out the fickle passenger.")
    spaces = env.observation_space, env.action_space
    sizes = [Indexer(space).size if is_finite(space) else None for space in spaces]
    if sizes != [model.states, model.actions]:
        raise InputError("The environment's model has other sizes than its spaces.")
    return model


def _from_table(env: Any) -> FiniteMDP:
    spaces = env.observation_space, env.action_space
    if not all(isinstance(space, Discrete) and space.start == 0 for space in spaces):
        raise InputError(NO_TABLE)
    try:
        rows = [(s, a, *outcome) for s in env.P for a in env.P[s] for outcome in env.P[s][a]]
        s, a, chance, target, reward, ends = map(np.array, zip(*rows, strict=True))
        sizes = int(spaces[0].n), int(spaces[1].n)
        start = env.initial_state_distrib
        return FiniteMDP.from_outcomes(*sizes, s, a, target, chance, reward, ends, start=start)
    except (TypeError, ValueError, LookupError) as error:
        raise InputError(f"The environment's table P cannot be read: {error}") from None


def _build(env: Any) -> tuple[Any, ...]:
    stack = layers.layers(env)
    return *map(type, stack), layers.time_limit(env), layers.steps_by_known_code(stack[-1])


def _same(one: FiniteMDP, other: FiniteMDP) -> bool:
    fields = ("offsets", "next_state", "probability", "reward", "terminal", "start", "reward_noise")
    names = ("states", "state_names", "action_names", "notes")
    return one is other or all(
        np.array_equal(getattr(one, field), getattr(other, field)) for field in fields + names
    )


def _cached(model: FiniteMDP) -> FiniteMDP:
    """An equal model that was met just before, if any, since that one is solved already."""
    for recent in list(_RECENT):
        if _same(recent, model):
            return recent
    _RECENT.append(model)
    return model


def _name(layer: Any) -> str:
    return type(layer).__name__
