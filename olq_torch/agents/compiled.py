"""The base of tabular learners: torch tables, stepped by compiled functions."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch

from olq_torch.agents.loop import World, compile_loop
from olq_torch.agents.rewards import AgentOptions, RewardScale
from olq_torch.core import limits
from olq_torch.core.errors import InputError
from olq_torch.core.files import check_format
from olq_torch.core.options import check_seed
from olq_torch.core.random import Purpose, derive_seed
from olq_torch.envs.rules import finite_reward
from olq_torch.envs.spaces import Space, index_actions, index_states
from olq_torch.envs.task import Task

FORMAT = 1
PATIENCE = 200  # steps for each state-action pair, before very small rewards are believed


class MissingFacts(InputError):
    """Options that the user or a known model must supply before the first step."""


class CompiledAgent:
    """Subclass this, and supply `make_tables`, `preferences` and two compiled functions:

        choose(tables, s, rng) -> a
        learn(tables, s, a, r, s2, terminated, truncated, rng)

    They see states and actions numbered from 0, rewards on a range of width 1, and NumPy views
    of the tables. Spaces, saving and the simulation loop come from here.
    """

    Options: ClassVar[type[AgentOptions]] = AgentOptions
    choose: ClassVar[Callable[..., int]]
    learn: ClassVar[Callable[..., None]]
    assumed_range: ClassVar[tuple[float, float] | None] = (0.0, 1.0)
    """The reward range while none is known. None takes it from the rewards seen."""

    def __init__(
        self, observation_space: Space, action_space: Space, seed: int = 0, **options: Any
    ) -> None:
        self.options: Any = self.Options.parse(options, "agent")
        self.seed = check_seed(seed)
        self._actions = index_actions(action_space)
        self._states = index_states(observation_space)
        self.states, self.actions = self._states.size, self._actions.size
        self.steps = 0
        self._rng = np.array([derive_seed(self.seed, Purpose.AGENT)])
        bounds = self.options.reward_range or self.assumed_range
        self.scale = RewardScale(*bounds) if bounds else RewardScale(0, 0, least_width=1.0)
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

    def rescale(self, stretch: float, shift: float) -> None:
        """What was reward x is now stretch·x + shift. Starting again is always correct."""
        self._build()

    def expect_terminations(self) -> None:
        """Called once, if the objective turns out to be per-episode after learning has begun."""

    # What a subclass may use

    def table(
        self, *shape: int, fill: float = 0.0, dtype: torch.dtype = torch.float64
    ) -> torch.Tensor:
        self._bytes += math.prod(shape) * dtype.itemsize
        advice = "The agent olq-deep needs no table."
        limits.check_bytes("This agent's tables", self._bytes, limits.TABLE_BYTES, advice)
        return torch.full(shape, fill, dtype=dtype)

    def counter(self, *shape: int, fill: int = 0) -> torch.Tensor:
        return self.table(*shape, fill=fill, dtype=torch.int64)

    def require(self, *names: str) -> None:
        if missing := [name for name in names if getattr(self.options, name) is None]:
            raise MissingFacts(
                f"This agent needs the option{'s' * (len(missing) > 1)} {', '.join(missing)}. "
                "A run fills in only what the environment's model can tell."
            )

    def scale_for(self, task: Task) -> RewardScale:
        bounds = self.options.reward_range or (task.model and task.model.reward_range)
        scale = RewardScale(*bounds) if bounds else self.scale
        scale = scale._replace(per_episode=task.per_episode)
        return scale.covering(*task.model.reward_range) if task.model else scale

    @property
    def per_episode(self) -> bool:
        return self.scale.per_episode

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

    def act(self, observation: Any, greedy: bool = False) -> Any:
        s = self._states.index(observation)
        a = int(self.preferences(s).argmax()) if greedy else self._choose(s)
        return self._actions.element(a)

    def update(
        self,
        observation: Any,
        action: Any,
        reward: float,
        next_observation: Any,
        terminated: bool = False,
        truncated: bool = False,
    ) -> None:
        reward = finite_reward(reward, self.steps + 1)
        s, s2 = self._states.index(observation), self._states.index(next_observation)
        a = self._actions.index(action)
        self._follow_rewards(reward, terminated)
        r = (reward - self.scale.offset) * self.scale.factor
        self._learn(s, a, r, s2, bool(terminated), bool(truncated))
        self.steps += 1

    def state_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "agent": type(self).__name__,
            "options": self.options.model_dump(),
            "steps": self.steps,
            "rng": int(self._rng[0]),
            "scale": list(self.scale),
            "tables": {name: table.clone() for name, table in _tensors(self.tables).items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_format(state.get("format"), FORMAT, "The saved agent")
        if state["agent"] != type(self).__name__:
            raise InputError(f"This state is from {state['agent']}, not {type(self).__name__}.")
        before = vars(self).copy()
        self.options = self.Options.parse(state["options"], "agent")
        self.scale = RewardScale(*state["scale"])
        self._build()
        for name, table in _tensors(self.tables).items():
            saved = state["tables"][name]
            if saved.shape != table.shape:
                vars(self).update(before)
                shapes = f"{list(saved.shape)}, and this agent's spaces need {list(table.shape)}"
                raise InputError(f"The saved table {name} has shape {shapes}.")
            table.copy_(saved)
        self.steps, self._rng[0] = state["steps"], state["rng"]

    def prepare(self, task: Task, steps: int) -> None:
        if self.steps == 0:
            bounds = task.model and task.model.reward_range
            facts = {"reward_range": bounds, **self.facts(task, steps)}
            unset = {key: x for key, x in facts.items() if getattr(self.options, key) is None}
            self.options = self.options.model_copy(update=unset)
            self.scale = self.scale_for(task)
            self._build()
        else:
            scale = self.scale._replace(per_episode=self.per_episode or task.per_episode)
            self._change_scale(scale.covering(*task.model.reward_range) if task.model else scale)

    def policy(self) -> np.ndarray:
        best = self.preferences(slice(None)).argmax(dim=-1).numpy()
        return (best[:, None] == np.arange(self.actions)).astype(np.float64)

    def advance(self, world: World, steps: int) -> None:
        """Simulate and learn for `steps` steps, all in compiled code."""
        if world.visits.shape != (self.states, self.actions):
            raise InputError("This agent was made for other spaces than the environment's.")
        loop = compile_loop(type(self).choose, type(self).learn)
        loop(self.views, self._rng, world, float(self.scale.offset), self.scale.factor, steps)
        self.steps += steps

    # Internals

    def _choose(self, s: int) -> int:
        return type(self).choose(self.views, s, self._rng)

    def _learn(self, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool) -> None:
        type(self).learn(self.views, s, a, r, s2, terminated, truncated, self._rng)

    def _build(self) -> None:
        self._bytes = 0
        self._adopt(self.make_tables())

    def _adopt(self, tables: Any) -> None:
        self._tables = tables
        self._views = tables._replace(**{k: t.numpy() for k, t in _tensors(tables).items()})

    def _follow_rewards(self, reward: float, terminated: bool) -> None:
        """Keep the scale true to what has been seen.

        The best reward so far may be far from the best there is, so an unknown range is taken
        to be at least 1 wide, until patience shows that rewards really are that small.
        """
        if self.scale.least_width and self.steps == 0:
            self.scale = self.scale._replace(low=reward, high=reward)
        scale = self.scale.covering(reward, reward)
        if terminated and not scale.per_episode:
            scale = scale._replace(per_episode=True)
        is_tiny = 0 < scale.high - scale.low < scale.least_width / 10
        if is_tiny and self.steps >= PATIENCE * self.states * self.actions:
            self.scale = scale._replace(least_width=0.0)
            self._build()
        elif scale is not self.scale:
            self._change_scale(scale)

    def _change_scale(self, scale: RewardScale) -> None:
        old, self.scale = self.scale, scale
        if scale.per_episode != old.per_episode:  # constants may depend on the objective
            learned = _tensors(self.tables)
            self._build()
            self._adopt(self.tables._replace(**learned))
        stretch = scale.factor / old.factor
        shift = (old.offset - scale.offset) * scale.factor
        if (stretch, shift) != (1, 0):
            self.rescale(stretch, shift)
        if scale.per_episode != old.per_episode:
            self.expect_terminations()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_views": None}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        if self._tables is not None:  # a copy's views must be of its own tensors
            self._adopt(self._tables)


def _tensors(tables: Any) -> dict[str, torch.Tensor]:
    return {k: v for k, v in tables._asdict().items() if isinstance(v, torch.Tensor)}
