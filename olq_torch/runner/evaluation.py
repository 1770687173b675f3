"""Evaluating the greedy policy: exactly where there is a model, or else by playing it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from olq_torch.core.random import Purpose, derive_seed
from olq_torch.envs.task import Task
from olq_torch.mdp.chains import policy_gain
from olq_torch.mdp.episodic import policy_return
from olq_torch.runner.options import RunOptions
from olq_torch.runner.sources import lane_seed


class Evaluator:
    """It has its own environment and seeds, so evaluating never changes what is learned."""

    def __init__(
        self, task: Task, options: RunOptions, make_env: Callable[[], Any], seed: int
    ) -> None:
        self._task, self._options, self._make_env = task, options, make_env
        self._seed = derive_seed(seed, Purpose.EVALUATION)
        self._cap = task.time_limit or options.eval_steps
        self.notes: list[str] = []

    def __call__(self, agent: Any, step: int, episodes_ended: bool) -> dict[str, float]:
        task, scores = self._task, {}
        model = task.model if hasattr(agent, "policy") else None
        episodic = task.per_episode or episodes_ended or (task.model and task.model.has_episodes)
        self.notes = []
        if (episodic or self._options.eval_every) and not model and self._env is None:
            self.notes.append("There is no greedy evaluation: the environment cannot be copied.")
            return {}
        if episodic:
            # Where no episode has ever ended, each would run to the cap: one is enough.
            episodes = self._options.eval_episodes if episodes_ended or task.time_limit else 1
            scores["eval_return"], unfinished = (
                policy_return(model, agent.policy(), self._cap)
                if model
                else self._play_episodes(agent, step, episodes)
            )
            if unfinished > 1e-3 and not task.time_limit:
                self.notes.append(
                    f"Greedy evaluation stopped at the step cap of {self._cap:,} (eval_steps) "
                    "in episodes that had not ended."
                )
        if self._options.eval_every and not task.per_episode:
            scores["eval_gain"] = (
                policy_gain(model, agent.policy()) if model else self._play_on(agent, step)
            )
        return scores

    @cached_property
    def _env(self) -> Any:
        return self._make_env()

    def _play_episodes(self, agent: Any, step: int, episodes: int) -> tuple[float, float]:
        total, unfinished = 0.0, 0
        for episode in range(episodes):
            reward, _, ended = self._play(agent, lane_seed(self._seed, episode, step), self._cap)
            total, unfinished = total + reward, unfinished + (not ended)
        return total / episodes, unfinished / episodes

    def _play_on(self, agent: Any, step: int) -> float:
        total, played, steps = 0.0, 0, self._options.eval_steps
        while played < steps:
            reward, length, _ = self._play(
                agent, lane_seed(self._seed, played, step), steps - played
            )
            total, played = total + reward, played + length
        return total / steps

    def _play(self, agent: Any, seed: int, cap: int) -> tuple[float, int, bool]:
        """One episode's reward and length, and whether it ended within `cap` steps."""
        observation, total = self._env.reset(seed=seed)[0], 0.0
        for length in range(1, cap + 1):
            observation, reward, terminated, truncated, _ = self._env.step(
                agent.act(observation, greedy=True)
            )
            total += float(reward)
            if terminated or truncated:
                return total, length, True
        return total, cap, False
