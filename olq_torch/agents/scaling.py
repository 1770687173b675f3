"""Keeping a tabular learner's reward range true to the rewards that it gets."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

from olq_torch.agents.learner import Learner
from olq_torch.agents.rewards import RewardScale, range_note
from olq_torch.envs.spaces import Space
from olq_torch.envs.task import Task

STEPS_PER_PAIR = 200  # after these, a reward range far narrower than 1 is accepted


class ScaledLearner(Learner):
    """The part of `CompiledAgent` that owns `scale`, and says when the tables must follow it."""

    assumed_range: ClassVar[tuple[float, float] | None] = (0.0, 1.0)
    """The reward range while none is known. None takes it from the rewards seen."""
    needs_true_range: ClassVar[bool] = False
    """If false, rewards may fall a little outside the range before it is widened."""

    def __init__(
        self, observation_space: Space, action_space: Space, seed: int = 0, **options: Any
    ) -> None:
        super().__init__(observation_space, action_space, seed, **options)
        self._notes: list[str] = []
        bounds = self.options.reward_range or self.assumed_range
        self.scale = RewardScale(*bounds) if bounds else RewardScale(0, 0, least_width=1.0)
        self.scale = self.scale._replace(per_episode=self.options.objective == "per-episode")

    def rescale(self, stretch: float, shift: float) -> None:
        """What was reward x is now stretch·x + shift. Starting again is always correct."""
        self._build()

    def expect_terminations(self) -> None:
        """Called once, if the objective turns out to be per-episode after learning has begun."""

    def scale_for(self, task: Task) -> RewardScale:
        bounds = self.options.reward_range or (task.model and task.model.reward_range)
        scale = RewardScale(*bounds) if bounds else self.scale
        scale = scale._replace(per_episode=task.per_episode)
        return self._covering(scale, *task.model.reward_range) if task.model else scale

    @property
    def per_episode(self) -> bool:
        return self.scale.per_episode

    @cached_property  # unlike a property, it lets a subclass assign notes of its own
    def notes(self) -> Sequence[str]:
        return self._notes

    def _build(self) -> None:
        """Make the tables anew."""
        raise NotImplementedError

    def _rebuild_keeping_tables(self) -> None:
        """Make only their constants anew."""
        raise NotImplementedError

    def _follow_rewards(self, reward: float, terminated: bool, pairs: int) -> None:
        """Keep the scale true to what has been seen.

        The best reward so far may be far from the best there is, so an unknown range is taken
        to be at least 1 wide, until many steps show that rewards really are smaller.
        """
        self._note_rewards(reward, reward)
        if self.steps == 0 and not self.options.reward_range:
            self._start_range_at(reward)
        scale = self._covering(self.scale, reward, reward)
        if terminated and not scale.per_episode:
            scale = scale._replace(per_episode=True)
        is_tiny = 0 < scale.high - scale.low < scale.least_width / 10
        if is_tiny and self.steps >= STEPS_PER_PAIR * pairs:
            self._narrow_to(scale._replace(least_width=0.0))
        elif scale is not self.scale:
            self._change_scale(scale)

    def _narrow_to(self, scale: RewardScale) -> None:
        self.scale = scale
        self._build()

    def _covering(self, scale: RewardScale, low: float, high: float) -> RewardScale:
        return scale.enclosing(low, high) if self.needs_true_range else scale.covering(low, high)

    def _start_range_at(self, reward: float) -> None:
        if self.scale.least_width or not self.scale.holds(reward, reward):
            self.scale = self.scale._replace(low=reward, high=reward, least_width=1.0)
            self._rebuild_keeping_tables()

    def _note_rewards(self, low: float, high: float) -> None:
        given = self.options.reward_range
        if given and (low < given[0] or high > given[1]):
            self._note(range_note(given))

    def _note(self, sentence: str) -> None:
        if sentence not in self._notes:
            self._notes.append(sentence)

    def _change_scale(self, scale: RewardScale) -> None:
        old, self.scale = self.scale, scale
        if scale != old:  # constants may depend on the range and the objective
            self._rebuild_keeping_tables()
        stretch = scale.factor / old.factor
        shift = (old.offset - scale.offset) * scale.factor
        if (stretch, shift) != (1, 0):
            self.rescale(stretch, shift)
        if scale.per_episode and not old.per_episode:
            self.expect_terminations()
