"""Heads for noisy tasks with close actions: Q^h(s, a) = V^h(s) − gap(s, a).

In a queue, values are thousands of times the gaps between actions, and a step's noise is tens of
times. So each of the three has a size of its own, which `resize` follows.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from olq_torch.deep.encoding.standard import deviation
from olq_torch.deep.network import QNetwork

OWN_SHARE = 0.3  # the weight of a head's own row, beside the one that all share
ACTION_SHARE = 0.2  # that of an action's own row, beside those of its traits
GAP_SIZE = 0.4  # the least unit of the gaps, in typical σ
GAP_NOISE = 0.3  # an action's values are taken to be uncertain by this share of its gap
CLOSE = 0.05  # the usual `temperature`. Play at another leaves a little more of V's error in.
GREEDY_SHARE = 0.25  # that of replay's steps which are taken to be greedy
LOG_NOISE = (-3.0, 6.0)  # how far a state's noise may be from the typical one
LEAST_NOISE = 1e-4
MEAN_DEVIATION = 0.8  # of a normal variable, in standard deviations
LARGEST_SURPRISE = 10.0


class SharedAdvantage(QNetwork):
    """`weight` and `bias` are V's, as for one action. All heads have the same gaps."""

    value_size: Tensor
    gap_size: Tensor
    noise_size: Tensor
    traits: Tensor

    def __init__(self, torso: nn.Module, features: int, horizon: int, sizes: Sequence[int]) -> None:
        """`sizes` are the numbers of values that the entries of an action take."""
        super().__init__(torso, features, horizon, actions=1)
        self.bias.requires_grad_(False)  # the sweep sets it
        self.common = nn.Parameter(torch.zeros(features))
        self.register_buffer("traits", action_traits(sizes), persistent=False)
        self.advantage = nn.Parameter(torch.zeros(sum(self.traits.shape), features + 1))
        self.log_noise = nn.Parameter(torch.zeros(features + 1))
        self.register_buffer("value_size", torch.tensor(1.0))
        self.register_buffer("gap_size", torch.tensor(GAP_SIZE))
        self.register_buffer("noise_size", torch.tensor(1.0))

    def heads(self, features: Tensor) -> Tensor:
        return self.values(features) - self.gaps(features)

    def values(self, features: Tensor) -> Tensor:
        """[H, 1, B]."""
        rows = self.common + OWN_SHARE * self.weight
        return _enlarged(rows @ features.t(), self.value_size) + self.bias

    def gaps(self, features: Tensor, blocked: Tensor | None = None) -> Tensor:
        """[A, B]: how far each action is behind the best that is not `blocked`, [B, A]."""
        actions = len(self.traits)
        rows = ACTION_SHARE * self.advantage[:actions] + self.traits @ self.advantage[actions:]
        advantage = rows[:, :-1] @ features.t() + rows[:, -1:]
        best = (advantage if blocked is None else advantage + blocked.T).max(0).values
        return _enlarged(best - advantage, self.gap_size)

    def taken_gaps(self, features: Tensor, batch: Any) -> Tensor:
        """[B]: those of the batch's actions, with the gradient of the lead over the usual gap.

        V's error in a state is often larger than the gaps, and is the same for all its actions. So
        it cancels between those that are played there. Otherwise it would pass for a gap.
        """
        gaps = self.gaps(features, batch.blocked)
        with torch.no_grad():
            distances = gaps if batch.blocked is None else gaps - batch.blocked.T
            chances = (1 + distances / (CLOSE * self.noise(features))) ** -2
        usual = (1 - GREEDY_SHARE) * (chances * gaps).sum(0) / chances.sum(0)
        return gaps.gather(0, batch.actions[None])[0] - (usual - usual.detach())

    def noise(self, features: Tensor) -> Tensor:
        """[B]: σ(s), the size of a target's error in this state."""
        return self.noise_size * self._log_noise(features).clamp(*LOG_NOISE).exp()

    def doubt(self, features: Tensor, batch: Any) -> Tensor:
        """[B]: σ(s, a). A bad action is seldom played, so its value is further off."""
        return torch.hypot(self.noise(features), GAP_NOISE * self.taken_gaps(features, batch))

    def weights(self, features: Tensor, batch: Any) -> Tensor:
        """[B]: 1/σ. With none, long queues drown the short ones; with 1/σ², they are neglected."""
        return 1 / self.doubt(features, batch)

    def noise_loss(self, features: Tensor, batch: Any, errors: Tensor) -> Tensor:
        """Its gradient raises σ where errors, [H, B], are larger than `doubt` expects."""
        doubt = self.doubt(features, batch).detach()
        surprise = (errors.mean(0).abs() / (MEAN_DEVIATION * doubt)).clamp(max=LARGEST_SURPRISE)
        log_noise, (least, most) = self._log_noise(features.detach()), LOG_NOISE
        may_move = torch.where(surprise > 1, log_noise < most, log_noise > least)
        return (log_noise * may_move * (1 - surprise)).mean()

    @torch.no_grad()
    def resize(self, features: Tensor) -> None:
        """Measure the sizes in these states. V and σ stay as they are; gaps follow theirs."""
        typical = self._log_noise(features).clamp(*LOG_NOISE).median()
        self.log_noise[-1] -= typical
        self.noise_size.mul_(typical.exp()).clamp_(min=LEAST_NOISE)
        gaps = self.gaps(features).sort(0).values
        mean_gap, runner_up = gaps.mean(0).median(), gaps[min(1, len(gaps) - 1)].median()
        # Where there is little noise, gaps that followed it down would never reach their size.
        least = mean_gap.clamp(GAP_SIZE * self.noise_size, self.noise_size)
        self.gap_size.clamp_(max=runner_up).clamp_(min=least)
        values = self.values(features).mean(0).t().cpu().numpy()
        size = max(deviation(values).item(), self.noise_size.item())
        for rows in (self.weight, self.common):
            rows.mul_(self.value_size / size)
        self.value_size.fill_(size)

    @torch.no_grad()
    def change_unit(self, factor: float) -> None:
        for size in (self.value_size, self.gap_size, self.noise_size, self.bias):
            size.mul_(factor)
        self.noise_size.clamp_(min=LEAST_NOISE)

    def _log_noise(self, features: Tensor) -> Tensor:
        return features @ self.log_noise[:-1] + self.log_noise[-1]


def action_traits(sizes: Sequence[int]) -> Tensor:
    """[A, K]: what actions have in common. An order of 7 says much about an order of 8.

    The traits are the entries' amounts, their products, and each entry's value as a name. Where
    they mean nothing, an action's own row makes up for them.
    """
    entries = torch.unravel_index(torch.arange(math.prod(sizes)), tuple(sizes))
    amounts = [2 * entry / max(size - 1, 1) - 1 for entry, size in zip(entries, sizes, strict=True)]
    squares = [x * x for x, size in zip(amounts, sizes, strict=True) if size > 2]
    products = [x * y for x, y in itertools.combinations(amounts, 2)]
    names = [nn.functional.one_hot(entry) / 2 for entry in entries if len(sizes) > 1]
    return torch.column_stack([*amounts, *squares, *products, *names]).float()


def _enlarged(x: Tensor, size: Tensor) -> Tensor:
    """`size * x`, with the gradient of `x`. So the torso serves gaps as much as values."""
    return size * x.detach() + (x - x.detach())
