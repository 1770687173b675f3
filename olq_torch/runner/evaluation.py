"""Evaluating the greedy policy: exactly where there is a model, or else by playing it."""

from collections.abc import Callable
from typing import Any

import gymnasium

from olq_torch.core.errors import InputError, brief
from olq_torch.core.random import Purpose, derive_seed
from olq_torch.envs import calls, layers
from olq_torch.envs.copies import faithful_copy
from olq_torch.envs.rules import finite_reward
from olq_torch.envs.task import Task
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.solving.chains import policy_gain
from olq_torch.mdp.solving.episodic import policy_return
from olq_torch.runner.masks import Masks
from olq_torch.runner.options import RunOptions
from olq_torch.runner.player import Player
from olq_torch.runner.sources import lane_seed

NO_COPY_NOTE = (
    "Greedy evaluation was left out where it needed a copy of the environment, since no faithful "
    "one can be made. Give olq.run an `eval_env`: a function that makes an environment for it."
)
_VECTOR_OPTIONS = ("num_envs", "vectorization_mode", "vector_kwargs", "wrappers")


class Stage:
    """Where the greedy policy is played. `own` is the user's choice; `spare` makes a new one."""

    def __init__(self, env: Any, own: Any = None, spare: Callable[[], Any] | None = None) -> None:
        self._env, self._spare = env, spare
        self.own = own() if callable(own) and not isinstance(own, gymnasium.Env) else own
        if self.own is None:
            return
        if isinstance(self.own, gymnasium.vector.VectorEnv) or not hasattr(self.own, "step"):
            raise InputError(f"eval_env must make a single environment, not {brief(self.own)}.")
        if any(layers.layers(self.own)[-1] is layers.layers(x)[-1] for x in layers.members(env)):
            raise InputError(
                "eval_env must be another environment than the one that is learned in."
            )

    def environment(self, is_last: bool) -> Any | None:
        if self.own is not None:
            return self.own
        members = layers.members(self._env)
        # Copied afresh each time, since a wrapper may learn along the way, as normalisers do.
        twin = faithful_copy(members[0]) if members else _single_like(self._env)
        if twin is None and is_last and members:  # after the last step, using it does no harm
            return layers.without_onlookers(members[0])
        return self._spare() if twin is None and self._spare else twin


class Evaluator:
    """It has its own environment and seeds, so evaluating never changes what is learned."""

    def __init__(
        self, player: Player, task: Task, options: RunOptions, stage: Stage, seed: int
    ) -> None:
        self._player, self._task, self._options, self._stage = player, task, options, stage
        self._seed = derive_seed(seed, Purpose.EVALUATION)
        self._missed, self._latest_notes = False, list[str]()

    @property
    def notes(self) -> list[str]:
        return [NO_COPY_NOTE] * self._missed + self._latest_notes

    def __call__(
        self, step: int, episodes_ended: bool, trusts_model: bool, is_last: bool
    ) -> dict[str, float]:
        task, own = self._task, self._stage.own is not None
        episodic = (
            task.per_episode or episodes_ended or bool(task.model and task.model.has_episodes)
        )
        per_step = not task.per_episode and (own or bool(self._options.eval_every))
        self._latest_notes = []
        if not episodic and not per_step:
            return {}
        if task.model and trusts_model and self._player.lists_policy and not own:
            return self._compute(task.model, episodic, per_step)
        with calls.sparing_global_streams():
            if (env := self._stage.environment(is_last)) is None:
                self._missed = True
                return {}
            scores = {}
            if episodic:
                scores["eval_return"] = self._play_episodes(env, step, episodes_ended)
            if per_step:
                scores["eval_gain"] = self._play_on(env, step)
        return scores

    def _compute(self, model: FiniteMDP, episodic: bool, per_step: bool) -> dict[str, float]:
        policy, limit, scores = self._player.agent.policy(), self._task.time_limit, {}
        try:
            if episodic:
                cap = limit or self._options.eval_steps
                scores["eval_return"], unfinished = policy_return(model, policy, cap)
                self._note_cap(unfinished, limit)
            if per_step:
                scores["eval_gain"] = policy_gain(model, policy)
        except InputError as refusal:
            self._latest_notes.append(f"The greedy policy has no exact score. {refusal}")
        return scores

    def _play_episodes(self, env: Any, step: int, episodes_ended: bool) -> float:
        limit = layers.time_limit(env)
        # Where no episode has ever ended, each would run to the cap: one is enough.
        episodes = self._options.eval_episodes if episodes_ended or limit else 1
        total, unfinished = 0.0, 0
        for episode in range(episodes):
            seed = lane_seed(self._seed, episode, step)
            reward, _, ended = self._play(env, seed, limit or self._options.eval_steps)
            total, unfinished = total + reward, unfinished + (not ended)
        self._note_cap(unfinished / episodes, limit)
        return total / episodes

    def _play_on(self, env: Any, step: int) -> float:
        total, played, steps = 0.0, 0, self._options.eval_steps
        with layers.without_time_limits([] if self._task.has_time_outs else [env]):
            while played < steps:
                seed = lane_seed(self._seed, played, step)
                reward, length, _ = self._play(env, seed, steps - played)
                total, played = total + reward, played + length
        return total / steps

    def _play(self, env: Any, seed: int, cap: int) -> tuple[float, int, bool]:
        """One episode's reward and length, and whether it ended within `cap` steps."""
        masks = Masks(self._task, env.observation_space, env.action_space)
        (observation, info), total = calls.reset(env, seed), 0.0
        for length in range(1, cap + 1):
            mask = masks.read(observation, info)
            action = self._player.act_greedily(observation, mask)
            (action,) = masks.playable(
                [observation], [action], None if mask is None else mask[None]
            )
            observation, reward, terminated, truncated, info = calls.step(env, action)
            total += finite_reward(reward, length)
            if terminated or truncated:
                return total, length, True
        return total, cap, False

    def _note_cap(self, unfinished: float, limit: int | None) -> None:
        if unfinished > 1e-3 and not limit:
            self._latest_notes.append(
                f"Greedy evaluation stopped at the step cap of {self._options.eval_steps:,} "
                "(eval_steps) in episodes that had not ended."
            )


def _single_like(vector: Any) -> Any | None:
    """One environment like the members of a vector environment that does not show them."""
    vector = layers.without_onlookers(vector)
    if type(vector) is gymnasium.vector.AsyncVectorEnv:
        return vector.env_fns[0]()
    is_native = vector is vector.unwrapped and not hasattr(vector, "env_fns")
    if is_native and vector.spec:
        options = {k: v for k, v in vector.spec.kwargs.items() if k not in _VECTOR_OPTIONS}
        return gymnasium.make(vector.spec.id, **options)
    return None
