"""Dueling heads, for noisy tasks with close actions: Q^h(s, a) = V^h(s) − gap(s, a).

In a queue, values are thousands of times the gaps between actions, and the TD error is tens of
times. So each of the three has a scale of its own, which `calibrate` fits.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from olq_torch.deep.actions import Blocks, as_rows
from olq_torch.deep.encoder import Inputs
from olq_torch.deep.exploration import Optimism, block
from olq_torch.deep.heads import HeadStep, QNetwork, Taken
from olq_torch.deep.normalization import deviation
from olq_torch.deep.targets import Batch

OWN_SHARE = 0.3  # the weight of a head's own row, beside the one that all share
ACTION_SHARE = 0.2  # that of an action's own row, beside those of its traits
LEAST_GAP_SCALE = 0.4  # in typical σ
GAP_SIGMA = 0.3  # an action's values are taken to be uncertain by this share of its gap
USUAL_TEMPERATURE = 0.05
GREEDY_SHARE = 0.25  # the best action's extra weight among those usually played
LOG_SIGMA = (-3.0, 6.0)  # how far a state's σ may be from the typical one
MOST_ACTING_SIGMA = 2.0  # in typical σ
LEAST_SIGMA = 1e-4
MEAN_DEVIATION = 0.8  # of a normal variable, in standard deviations
LARGEST_SURPRISE = 10.0
BUMPS, BUMP_HEIGHT = 8, 0.5  # along the values of an entry


class DuelingQNetwork(QNetwork):
    """`weight` and `bias` are V's, as for one action. All heads have the same gaps."""

    learns_best_allowed = True
    value_scale: Tensor
    gap_scale: Tensor
    sigma_scale: Tensor
    traits: Tensor

    def __init__(
        self,
        torso: nn.Module,
        features: int,
        horizon: int,
        sizes: Sequence[int],
        by_entry: bool = False,
    ) -> None:
        """`sizes` are the numbers of values that the entries of an action take."""
        super().__init__(torso, features, horizon, actions=1)
        self.bias.requires_grad_(False)  # the sweep sets it
        self.common = nn.Parameter(torch.zeros(features))
        self.blocks = Blocks(sizes, by_entry)
        traits = torch.block_diag(*map(entry_traits, sizes)) if by_entry else action_traits(sizes)
        self.register_buffer("traits", traits, persistent=False)
        self.advantage = nn.Parameter(torch.zeros(sum(self.traits.shape), features + 1))
        self.log_sigma = nn.Parameter(torch.zeros(features + 1))
        self.register_buffer("value_scale", torch.tensor(1.0))
        self.register_buffer("gap_scale", torch.tensor(LEAST_GAP_SCALE))
        self.register_buffer("sigma_scale", torch.tensor(1.0))

    def heads(self, features: Tensor) -> Tensor:
        gaps = self.gap_scale * self.blocks.gaps(self.advantages(features))
        return self._best(features) - gaps

    def ahead(self, features: Tensor, optimism: Optimism) -> tuple[Tensor, Optimism]:
        """The best value is V, so it takes no work for each action."""
        if optimism.only_best:
            return self._best(features), Optimism()
        return self.heads(features), optimism

    def values(self, features: Tensor) -> Tensor:
        """[H, B], in units of `value_scale`, without the heads' levels."""
        return torch.add(self.common, self.weight.squeeze(1), alpha=OWN_SHARE) @ features.t()

    def advantages(self, features: Tensor) -> Tensor:
        """[A, B], in units of `gap_scale`."""
        own, shared = self.advantage.split(list(self.traits.shape))
        rows = torch.addmm(own, self.traits, shared, beta=ACTION_SHARE)
        return torch.addmm(rows[:, -1:], rows[:, :-1], features.t())

    def sigma(self, features: Tensor) -> Tensor:
        """[B]: the deviation of the TD error in each state."""
        return self.sigma_scale * self._log_sigma(features).clamp(*LOG_SIGMA).exp()

    def taken(self, features: Tensor, batch: Batch) -> Taken:
        """The gradient leaves out the scales, so that the torso serves gaps as much as values.

        It moves the action's lead over those usually played in its state. V's error is the same
        for all of them, so it cancels, and does not pass for a gap.
        """
        values, advantages = self.values(features), self.advantages(features)
        columns = as_rows(batch.actions).T
        with torch.no_grad():
            # Measure gaps from the best allowed action. Otherwise they absorb the error of V.
            blocked = block(batch.masks)
            behind = self.blocks.gaps(advantages if blocked is None else advantages + blocked)
            gap = self.gap_scale * behind.gather(0, columns).sum(0)
            q, sigma = self.value_scale * values + self.bias[:, 0] - gap, self.sigma(features)
        if torch.is_grad_enabled():
            with torch.no_grad():
                odds = (1 + behind * (self.gap_scale / USUAL_TEMPERATURE / sigma)) ** -2
                usual = self.blocks.map(_usual_play, odds)
            moved = values + advantages.gather(0, columns).sum(0) - (usual * advantages).sum(0)
            q = q + (moved - moved.detach())
        # A bad action is seldom played, so its value is further off.
        return Taken(q, torch.hypot(sigma, GAP_SIGMA * gap))

    def acting_sigma(self, features: Tensor) -> Tensor:
        """Beyond the data σ can be huge, and play would turn random. So it is capped."""
        return self.sigma(features).minimum(MOST_ACTING_SIGMA * self.sigma_scale)

    def sigma_loss(self, features: Tensor, taken: Taken, errors: Tensor) -> Tensor:
        """Its gradient raises σ where the errors, [H, B], are larger than expected."""
        assert taken.sigma is not None
        surprise = errors.mean(0).abs() / (MEAN_DEVIATION * taken.sigma)
        log_sigma, (least, most) = self._log_sigma(features.detach()), LOG_SIGMA
        may_move = torch.where(surprise > 1, log_sigma < most, log_sigma > least)
        return (log_sigma * (may_move * (1 - surprise.clamp(max=LARGEST_SURPRISE)))).mean()

    def calibrate(self, inputs: Inputs) -> None:
        """V and σ stay as they are, and the gaps follow their scale."""
        features = self.torso(inputs)
        typical = self._log_sigma(features).clamp(*LOG_SIGMA).median()
        self.log_sigma[-1:] -= typical
        self.sigma_scale.mul_(typical.exp()).clamp_(min=LEAST_SIGMA)
        behind = self.blocks.gaps(self.advantages(features))
        mean_gap = self.gap_scale * behind.mean(0).median()
        runner_up = self.gap_scale * self.blocks.map(_second_least, behind).median()
        # Where there is little noise, gaps that followed it down would never reach their size.
        least = mean_gap.clamp(LEAST_GAP_SCALE * self.sigma_scale, self.sigma_scale)
        self.gap_scale.clamp_(max=runner_up).clamp_(min=least)
        values = self.value_scale * self.values(features).mean(0)
        scale = deviation(values.sort().values).maximum(self.sigma_scale)
        for rows in (self.weight, self.common):
            rows.mul_(self.value_scale / scale)
        self.value_scale.copy_(scale)

    def change_unit(self, factor: Tensor) -> bool:
        for scale in (self.value_scale, self.gap_scale, self.sigma_scale, self.bias):
            scale.mul_(factor)
        self.sigma_scale.clamp_(min=LEAST_SIGMA)
        return True

    def head_step(
        self, features: Tensor, next_features: Tensor, taken: Taken, batch: Batch, actions: int
    ) -> HeadStep:
        """The heads share most weights, so a step moves only a head's level, by its mean error."""
        assert taken.sigma is not None
        shares = batch.step_sizes / taken.sigma / taken.sigma.reciprocal().sum()
        return HeadStep(
            effect=lambda next_q, errors: next_q + (errors * shares).sum(),
            take=lambda errors: self.bias.add_((errors * shares).sum(1)[:, None, None]),
        )

    def restart(self, value: Tensor, features: Tensor) -> None:
        for weight in self.head_parameters():
            weight.zero_()
        self.bias.copy_(value)

    def _best(self, features: Tensor) -> Tensor:
        """V^h(s), as [H, 1, B]."""
        return self.value_scale * self.values(features)[:, None] + self.bias

    def _log_sigma(self, features: Tensor) -> Tensor:
        return features @ self.log_sigma[:-1] + self.log_sigma[-1]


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


def entry_traits(size: int) -> Tensor:
    """[L, K], for the values of one entry: a line, a parabola, and bumps that neighbours share."""
    amounts = torch.linspace(-1, 1, size)[:, None]
    if size <= BUMPS:
        return torch.cat([amounts, amounts**2], 1)
    bumps = (-(((amounts - torch.linspace(-1, 1, BUMPS)) * (BUMPS - 1) / 2) ** 2)).exp()
    return torch.cat([amounts, amounts**2, BUMP_HEIGHT * bumps], 1)


def _usual_play(odds: Tensor) -> Tensor:
    """The chances of a block's actions, from their odds, which are 1 for the best."""
    is_best = (odds == 1).float()
    soft, greedy = (x / x.sum(-2, keepdim=True) for x in (odds, is_best))
    return torch.lerp(soft, greedy, GREEDY_SHARE)


def _second_least(gaps: Tensor) -> Tensor:
    return gaps.kthvalue(min(2, gaps.shape[-2]), -2, keepdim=True).values
