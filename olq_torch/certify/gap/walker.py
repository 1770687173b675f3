"""Taking the checking steps, and refusing whatever the theorem does not cover."""

import random
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from olq_torch.certify.gap.answers import Answers
from olq_torch.certify.gap.outcomes import Outcomes
from olq_torch.certify.gap.rewards import RewardRange
from olq_torch.core import limits
from olq_torch.core.errors import InputError, brief
from olq_torch.envs import calls, layers
from olq_torch.envs.rules import finite_reward
from olq_torch.envs.spaces import Indexer
from olq_torch.envs.task import Task
from olq_torch.runner.masks import Masks

LONGEST_WALK = 10**6  # steps, which are held in a list until it ends
RESET = -1  # in a plan
VARIES = -2  # as the policy's usual action


@dataclass(slots=True)
class SeenState:
    """What is known of a state, and the policy's unplayed answers there."""

    number: int  # in the order of finding
    index: int  # in the observation space
    allowed: np.ndarray
    usual: int = VARIES  # the policy's action, for as long as it has given no other
    answers: list[int] = field(default_factory=list)  # drawn, and not yet played
    batch: int = 1  # how many to draw next


class Walker:
    def __init__(
        self,
        env: Any,
        policy: Any,
        seed: int,
        rewards: RewardRange,
        states: int | None,
        obeys_masks: bool,
    ) -> None:
        self.observations, self.actions = Indexer(env.observation_space), Indexer(env.action_space)
        self.states = min(states or self.observations.size, self.observations.size)
        self.ask = self.actions.size  # the row of a state in which the policy chooses
        self.seen: dict[int, SeenState] = {}
        self.outcomes, self.steps, self.stood_in = Outcomes(), 0, False
        self._range = rewards
        self.low, self.high = self._range.with_margin()
        self._time_limit = layers.time_limit(env)
        self._env, self._rng = env, random.Random(seed)
        self._answers = Answers(policy, self.observations, self.actions, seed)
        task = Task("per-step", None, None, obeys_masks=obeys_masks)
        self._masks = Masks(task, [env])
        self._here = self._arrive(*calls.reset(env, seed % 2**32))

    def usable(self) -> np.ndarray:
        """[states, rows] of the real actions. One last state stands for all the unseen, if any."""
        usable = np.zeros((min(len(self.seen) + 1, self.states), self.ask + 1), bool)
        usable[-1, 0] = True
        usable[: len(self.seen), :-1] = [place.allowed for place in self.seen.values()]
        return usable

    def walk(self, plan: list[int], quotas: list[int], least: int, most: int) -> None:
        """Play each state's row of `plan`, as many times as its quota.

        Then the plan is out of date: stop, or before `least` steps, act at random in that state.
        """
        here, ask, log = self._here, self.ask, list[float]()
        may_stop, end = self.steps + least, self.steps + min(most, LONGEST_WALK)
        while self.steps < end:
            s = here.number
            if s < len(plan) and quotas[s] > 0:
                row, quotas[s] = plan[s], quotas[s] - 1
            elif self.steps < may_stop:
                row = int(self._rng.choice(here.allowed.nonzero()[0]))
            else:
                break
            self.steps += 1
            if row == RESET:
                here = self._arrive(*calls.reset(self._env))
                continue
            # Where the policy would probably do the same, ask it: the step then serves both bounds.
            is_asked = row in (ask, here.usual)
            action = self._answer(here) if is_asked else row
            reward, reached, here = self._step(action)
            log += s * (ask + 1) + action, is_asked, reached.number, reward
        self._here = here
        if log:
            self._record(np.reshape(log, (-1, 4)))

    def _step(self, action: int) -> tuple[float, SeenState, SeenState]:
        """The reward, the next state, and the state from which play goes on."""
        outcome = calls.step(self._env, self.actions.element(action))
        seen, reward, terminated, truncated, info = outcome
        if not self.low <= (reward := finite_reward(reward, self.steps)) <= self.high:
            self._range.check(reward)
        if terminated:
            seen, info = calls.reset(self._env)
        elif truncated and not self._time_limit:
            raise InputError(
                "The environment cut play short, with no time limit that it declares. What follows "
                "a step then depends on more than the state, so there is no bound."
            )
        elif truncated:  # the step counts as it went, and the reset is like one that we chose
            return reward, self._arrive(seen, info), self._arrive(*calls.reset(self._env))
        reached = self._arrive(seen, info)
        return reward, reached, reached

    def _arrive(self, observation: Any, info: Any) -> SeenState:
        index, mask = self.observations.index(observation), self._masks.read(observation, info)
        place = self.seen.get(index) or self._discover(index, mask)
        known = place.allowed.tobytes()
        if (b"\0" in known) if mask is None else (mask.tobytes() != known):
            raise InputError(
                f"The mask of the observation {brief(observation)} varies between visits, so "
                "there is no bound. Put whatever the mask depends on into the observation."
            )
        return place

    def _discover(self, index: int, mask: np.ndarray | None) -> SeenState:
        if len(self.seen) == self.states:
            raise InputError(f"More states were reached than the {self.states:,} that were given.")
        limits.check_entries((len(self.seen) + 1) * self.ask)
        allowed = np.ones(self.ask, bool) if mask is None else mask
        self.seen[index] = place = SeenState(len(self.seen), index, allowed)
        place.usual = self._answer(place)  # discarded: the answer would bias whether it is used
        return place

    def _answer(self, place: SeenState) -> int:
        if not place.answers:
            drawn = self._answers.draw(place.index, place.allowed, place.batch)
            self.stood_in |= not place.allowed[drawn].all()
            place.answers = np.where(place.allowed[drawn], drawn, place.allowed.argmax()).tolist()
            place.batch = 2 * len(drawn)
        if (action := place.answers.pop()) != place.usual:
            place.usual = VARIES
        return action

    def _record(self, log: np.ndarray) -> None:
        asked = log[log[:, 1] == 1]
        asked[:, 0] += self.ask - asked[:, 0] % (self.ask + 1)
        rows, _, next_states, rewards = np.vstack([log, asked]).T
        rewards = (rewards - self.low) / (self.high - self.low)
        self.outcomes.add(rows.astype(np.int64), next_states.astype(np.int64), rewards)
