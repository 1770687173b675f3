"""The range of rewards that a bound rests on. It is never guessed from the rewards seen."""

from typing import Any, NamedTuple

import gymnasium

from olq_torch.agents.scaling import ScaledLearner
from olq_torch.core.errors import InputError
from olq_torch.deep.base import DeepAgent
from olq_torch.envs.task import describe_task

_ADVICE = "Give a reward_range (--reward-range LOW,HIGH) that holds every reward that could happen."


class RewardRange(NamedTuple):
    low: float
    high: float

    def with_margin(self) -> tuple[float, float]:
        """A little wider, since a float32 may round to just outside."""
        margin = 1e-7 * (max(abs(self.low), abs(self.high)) or 1)
        return self.low - margin, self.high + margin

    def check(self, reward: float, where: str = "") -> None:
        low, high = self.with_margin()
        if reward < low or reward > high:
            raise InputError(
                f"A reward of {reward:g}{where} is outside the reward range, {self.low:g} to "
                f"{self.high:g}. {_ADVICE}"
            )

    def check_history(self, policy: Any) -> None:
        """Check a deep agent's extreme rewards, or those that widened a tabular one's range."""
        met: set[float] = set()
        if isinstance(policy, ScaledLearner) and policy.steps and not policy.needs_true_range:
            assumed = policy.options.reward_range or policy.assumed_range or ()
            met = {policy.scale.low, policy.scale.high} - {*assumed}
        elif isinstance(policy, DeepAgent) and policy.steps:
            met = set(policy.reward_extremes)
        for reward in met:
            self.check(reward, ", which the agent met while learning,")


def find_range(env: Any, given: tuple[float, float] | None, action_mask: bool) -> RewardRange:
    """The user's range, or else the model's."""
    task = describe_task(env, "per-step", action_mask)
    if given:
        for reward in task.model.reward_range if task.model else ():
            RewardRange(*given).check(reward, " in the model")
        return RewardRange(*given)
    if task.model is None or task.allows_noise:  # such a model may show only the mean rewards
        raise InputError(
            f"A bound needs the range of the rewards, since play can miss a rare one. {_ADVICE}"
        )
    return RewardRange(*task.model.reward_range)


class CheckedRewards(gymnasium.RewardWrapper[Any, Any]):
    """Refuses a reward outside the range as soon as it is paid."""

    def __init__(self, env: Any, rewards: RewardRange) -> None:
        # The base class would refuse a simulator that does not extend `gymnasium.Env`.
        super().__init__(gymnasium.Env())
        self.env, self._rewards = env, rewards

    def reward(self, reward: Any) -> Any:
        self._rewards.check(float(reward))
        return reward
