"""The base of tabular learners: torch tables, stepped by compiled functions."""

import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from numba.core.errors import TypingError

from olq_torch.agents.action_sets import ActionSets
from olq_torch.agents.export import TableValues
from olq_torch.agents.loop import World, compile_loop
from olq_torch.agents.rewards import RewardScale
from olq_torch.agents.scaling import ScaledLearner
from olq_torch.core import limits
from olq_torch.core.errors import InputError
from olq_torch.core.files import check_format
from olq_torch.core.random import Purpose, argmax, derive_seed
from olq_torch.envs.rules import Step
from olq_torch.envs.spaces import Space, index_states
from olq_torch.envs.task import Task
from olq_torch.migrations.tabular_state import upgrade_state

FORMAT = 3
STEP_FUNCTIONS = {
    "choose": "tables, s, rng",
    "learn": "tables, s, a, r, s2, terminated, truncated, rng",
}
RESCALED_NOTE = "The new options changed the scale of the rewards, so the tables started again."


class MissingFacts(InputError):
    """Options that the user or a known model must supply before the first step."""


class CompiledAgent(ScaledLearner):
    """Subclass this, and supply `make_tables`, `preferences` and two compiled functions:

        choose(tables, s, rng) -> a
        learn(tables, s, a, r, s2, terminated, truncated, rng)

    They see states and actions numbered from 0, rewards on a range of width 1, and NumPy views
    of the tables. Spaces, saving and the simulation loop come from here. To respect masks in
    them, put `missing_actions` among the tables.
    """

    choose: ClassVar[Callable[..., int]]
    learn: ClassVar[Callable[..., None]]

    def __init__(
        self, observation_space: Space, action_space: Space, seed: int = 0, **options: Any
    ) -> None:
        super().__init__(observation_space, action_space, seed, **options)
        _check_step_functions(type(self))
        # Options that the caller gave take the place of those in any state that is loaded.
        self._chosen = {key: x for key, x in self.options if key in options and x is not None}
        self._states = index_states(observation_space)
        self.states, self.actions = self._states.size, self._actions.size
        limits.check_actions(self.actions)
        self._sets = ActionSets(self.states, self.actions)
        self._rng = np.array([derive_seed(self.seed, Purpose.AGENT)])
        self._tables: Any = None
        try:
            self._build()
        except MissingFacts:  # `prepare` or `load_state_dict` may yet supply them
            self._tables = None

    # What a subclass supplies

    def make_tables(self) -> Any:
        """A NamedTuple of constants, and of tensors from `table` for all that changes."""
        raise NotImplementedError

    def preferences(self, states: int | slice) -> torch.Tensor:
        """Action scores in `states`, without exploration. The greedy action has the highest."""
        return self.tables.q[states]

    def facts(self, task: Task, steps: int) -> dict[str, Any]:
        """Values for options left unset that the learner's paper takes as given."""
        return {}

    def follow_actions(self, states: np.ndarray) -> None:
        """`missing_actions` has changed in these states. Renew whatever rests on it."""

    def follow_options(self, before: Any) -> None:
        """Tables that were learned under the options `before` are loaded. Renew what differs."""

    def expect_changes(self) -> None:
        """A run is to begin on another model than the one that was learned on."""

    # What a subclass may use

    @property
    def missing_actions(self) -> np.ndarray:
        """[S, A] booleans: true where a state lacks an action. It is kept up to date in place."""
        return self._sets.missing

    def table(
        self, *shape: int, fill: float = 0.0, dtype: torch.dtype = torch.float64
    ) -> torch.Tensor:
        self._bytes += math.prod(shape) * dtype.itemsize
        advice = "The agent olq-deep needs no table."
        limits.check_bytes("This agent's tables", self._bytes, limits.TABLE_BYTES, advice)
        with torch.inference_mode(False):  # or it could not be changed outside that mode
            return torch.full(shape, fill, dtype=dtype, device="cpu")

    def counter(self, *shape: int, fill: int = 0) -> torch.Tensor:
        return self.table(*shape, fill=fill, dtype=torch.int64)

    def require(self, *names: str) -> None:
        if missing := [name for name in names if getattr(self.options, name) is None]:
            raise MissingFacts(
                f"This agent needs the option{'s' * (len(missing) > 1)} {', '.join(missing)}. "
                "A run fills in only what the environment's model can tell."
            )

    @property
    def tables(self) -> Any:
        if self._tables is None:
            self._build()
        return self._tables

    @property
    def views(self) -> Any:
        """`tables`, as compiled code takes them."""
        if self._tables is None:
            self._build()
        return self._views

    # The Agent protocol

    def state_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "agent": type(self).__name__,
            "options": self.options.model_dump(),
            "steps": self.steps,
            "rng": int(self._rng[0]),
            "scale": list(self.scale),
            "tables": {name: table.clone() for name, table in _tensors(self.tables).items()},
            "action_sets": self._sets.state_dict(),
            "held": self._held_state(),
            "background": self._background_state(),
            "notes": list(self._notes),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_format(state.get("format"), FORMAT, "The saved agent")
        if state["agent"] != type(self).__name__:
            raise InputError(f"This state is from {state['agent']}, not {type(self).__name__}.")
        if state["format"] < FORMAT:
            state = upgrade_state(state, self._sets.state_dict(), self._notes)
        before, notes = vars(self).copy(), list(self._notes)
        try:
            self._load(state)
        except InputError:
            vars(self).update(before)
            self._notes[:] = notes
            raise

    def prepare(self, task: Task, steps: int) -> None:
        is_other_model = self._background and self._background.has_other_model(task.model)
        super().prepare(task, steps)
        model, facts = task.model, {}
        if model:
            self._note_rewards(*model.reward_range)
        changed = np.zeros(0, np.int64)
        is_complete = not task.may_lack_more_actions
        if model and (not model.available.all() or (self._sets.in_use and is_complete)):
            changed = self._sets.take_model(model.available)
        if self.steps == 0:
            facts = {"reward_range": model and model.reward_range, **self.facts(task, steps)}
        unset = {key: x for key, x in facts.items() if getattr(self.options, key) is None}
        self.options = self.options.model_copy(update=unset | {"objective": task.objective})
        if self.steps == 0:
            self.scale = self.scale_for(task)
            self._build()
        else:
            scale = self.scale._replace(per_episode=task.per_episode)
            self._change_scale(self._covering(scale, *model.reward_range) if model else scale)
            if len(changed):
                self.follow_actions(changed)
            if len(changed) or is_other_model:
                self.expect_changes()

    def policy(self) -> np.ndarray:
        best = best_allowed(self.preferences(slice(None)).numpy(), ~self._sets.absent)
        return (best[:, None] == np.arange(self.actions)).astype(np.float64)

    @property
    def learned_with_masks(self) -> bool:
        return bool(self._sets.restricted[0])

    def advance(self, world: World, steps: int) -> None:
        """Simulate and learn for `steps` steps, all in compiled code."""
        self._check_spaces(world.visits.shape)
        loop, tables = self._loop()
        offset, factor = float(self.scale.offset), self.scale.factor
        try:
            loop(tables, self._rng, self._recent_to_keep(), world, offset, factor, steps)
        except TypingError as error:
            raise InputError(
                f"Numba cannot compile the choose and learn of {type(self).__name__}. Each must be "
                f"a static method under numba.njit. {error}"
            ) from None
        self.steps += steps

    # Internals

    def _act(self, observation: Any, greedy: bool, mask: np.ndarray | None) -> int:
        s = self._states.index(observation)
        if greedy:
            return self._greedy(s, self._sets.known(s) if mask is None else mask)
        self._see(s, mask)
        a = self._choose(s)
        if mask is None or not 0 <= a < self.actions or mask[a]:
            return a
        # This `choose` knows nothing of masks, so take its favourite among the rest.
        has_scores = (
            hasattr(self.tables, "q") or type(self).preferences != CompiledAgent.preferences
        )
        scores = self.preferences(s).numpy() if has_scores else np.zeros(self.actions)
        return int(np.flatnonzero(mask)[argmax(self._rng, scores[mask].astype(np.float64))])

    def _loop(self) -> tuple[Any, Any]:
        """The compiled loop, and the tables to give it."""
        return compile_loop(type(self).choose, type(self).learn), self.views

    def _recent_to_keep(self) -> Any:
        return None

    def _greedy(self, s: int, allowed: np.ndarray) -> int:
        return int(best_allowed(self.preferences(s).numpy(), allowed))

    def _greedy_values(self) -> torch.nn.Module:
        return TableValues(self.observation_space, self._ranking())

    def _ranking(self) -> np.ndarray:
        """[S, A]: each state's actions, in the order in which `_greedy` prefers them."""
        return np.argsort(-self.preferences(slice(None)).double().numpy(), axis=1, kind="stable")

    def _update(self, step: Step) -> None:
        s, s2 = self._states.index(step.observation), self._states.index(step.next_observation)
        a = self._actions.index(step.action)
        self._follow_rewards(step.reward, step.terminated, self._sets.pairs)
        if not step.terminated:
            self._see(s2, step.next_mask)
        r = (step.reward - self.scale.offset) * self.scale.factor
        self._learn(s, a, r, s2, step.terminated, step.truncated)
        self.steps += 1

    def _see(self, s: int, mask: np.ndarray | None) -> None:
        if self._sets.see(s, mask):
            self.follow_actions(np.array([s]))

    def _follow_all_actions(self) -> None:
        if self._sets.in_use:
            self.follow_actions(np.flatnonzero(self._sets.missing.any(axis=1)))

    def _check_spaces(self, shape: tuple[int, ...]) -> None:
        if shape != (self.states, self.actions):
            raise InputError("This agent was made for other spaces than the environment's.")

    def _load(self, state: dict[str, Any]) -> None:
        saved = self.Options.parse({**self.Options.former_defaults, **state["options"]}, "agent")
        self.options = saved
        self.scale = RewardScale(*state["scale"])
        self._sets = ActionSets(self.states, self.actions)
        if state["action_sets"]:
            _check_shape("of actions", state["action_sets"]["missing"], self._sets.missing)
            self._sets.load_state_dict(state["action_sets"])
        self._build()
        for name, table in _tensors(self.tables).items():
            if name in state["tables"]:
                _check_shape(name, state["tables"][name], table)
                table.copy_(state["tables"][name])
            elif not state.get("is_partial"):
                raise InputError(f"The saved agent lacks the table {name}.")
        if state.get("has_stale_values"):
            self._follow_all_actions()
        self.steps, self._rng = state["steps"], np.array([state["rng"]])
        self._load_held(state["held"])
        self._load_background(state["background"])
        self._notes[:] = state["notes"]
        if changes := {key: x for key, x in self._chosen.items() if x != getattr(saved, key)}:
            self._change_options(changes)

    def _change_options(self, changes: dict[str, Any]) -> None:
        """Go on from the tables as they are, under other options."""
        before, learned = self.options, _tensors(self.tables)
        self._check_objective(changes.get("objective"))
        self.options = before.model_copy(update=changes)
        self._build()
        shapes = {name: table.shape for name, table in _tensors(self.tables).items()}
        # What `constants` chose has been filled into the other options, and would stand.
        if "constants" in changes or shapes != {name: x.shape for name, x in learned.items()}:
            names = ", ".join(f"{key} = {getattr(before, key)!r}" for key in changes)
            raise InputError(f"The saved agent has {names}, and its tables depend on that.")
        self._adopt(self.tables._replace(**learned))
        self.follow_options(before)
        scale = RewardScale(*changes["reward_range"]) if "reward_range" in changes else self.scale
        objective = changes.get("objective", "per-episode" if self.per_episode else "per-step")
        self._change_scale(scale._replace(per_episode=objective == "per-episode"))
        is_kept = all(table is learned[name] for name, table in _tensors(self.tables).items())
        if self.steps and not is_kept:
            self._note(RESCALED_NOTE)

    def _choose(self, s: int) -> int:
        return type(self).choose(self.views, s, self._rng)

    def _learn(self, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool) -> None:
        type(self).learn(self.views, s, a, r, s2, terminated, truncated, self._rng)

    def _build(self) -> None:
        self._bytes = 0
        self._adopt(self.make_tables())
        self._follow_all_actions()

    def _adopt(self, tables: Any) -> None:
        self._tables = tables
        self._views = tables._replace(**{k: t.numpy() for k, t in _tensors(tables).items()})

    def _rebuild_keeping_tables(self) -> None:
        learned = _tensors(self.tables)
        self._build()
        self._adopt(self.tables._replace(**learned))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_views": None}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        if self._tables is not None:  # a copy's views must be of its own tensors
            self._adopt(self._tables)


def best_allowed(scores: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The arg max along the last axis, among the allowed actions, even if they all score −inf."""
    return np.where(allowed, np.maximum(scores, np.finfo(np.float64).min), -np.inf).argmax(axis=-1)


def _check_step_functions(cls: type) -> None:
    """An ordinary method under either name would be called with the tables as its `self`."""
    for name, arguments in STEP_FUNCTIONS.items():
        if function := getattr(cls, name, None):
            signature = inspect.signature(getattr(function, "py_func", function))
            try:
                is_static = "self" not in signature.bind(*arguments.split(", ")).arguments
            except TypeError:
                is_static = False
            if not is_static:
                raise InputError(
                    f"{cls.__name__}.{name} must be a static method that takes ({arguments})."
                )


def _check_shape(name: str, saved: Any, table: Any) -> None:
    if saved.shape != table.shape:
        shapes = f"{list(saved.shape)}, and this agent's spaces need {list(table.shape)}"
        raise InputError(f"The saved table {name} has shape {shapes}.")


def _tensors(tables: Any) -> dict[str, torch.Tensor]:
    return {k: v for k, v in tables._asdict().items() if isinstance(v, torch.Tensor)}
