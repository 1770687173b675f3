"""What counts are worth, and how an action is drawn."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from olq_torch.deep.actions import Blocks, as_rows


class Optimism(NamedTuple):
    """What happens to Q inside a max: rare actions are raised, and missing ones ruled out."""

    offsets: Tensor | None = None  # [A, B], added to Q: −inf for a missing action
    shares: Tensor | None = None  # [A, B]: how much of the way up to `ceiling` Q rises
    ceiling: Tensor | None = None
    rebased: Tensor | None = None  # [A, B]: if set, the best action not −inf here gets max Q
    only_best: bool = False  # nothing is added, and only the best allowed value will be read

    def __call__(self, q: Tensor) -> Tensor:
        """`q` is [A, B] or [H, A, B]."""
        if self.rebased is not None:
            q = q + (q.amax(-2, keepdim=True) - (q + self.rebased).amax(-2, keepdim=True))
        if self.shares is not None and self.ceiling is not None:
            q = torch.addcmul(q, self.shares, (self.ceiling - q).relu())
        return q if self.offsets is None else q + self.offsets


@dataclass
class Bonuses:
    """The fields mean what the agent's options of the same names do."""

    bonus: float
    novelty: float
    acting_bonus: float = 0.0
    ceiling: Tensor | None = None
    trust: Tensor | float = 1.0  # from 1 to 0: what `fade` has left of the counts' say
    decay: Tensor | float = 1.0  # what is left of `novelty` besides

    def for_reward(self, n: Tensor) -> Tensor:
        """b_n, from the counts of the actions taken."""
        return self.bonus * self.trust**2 * (n + 1).rsqrt()

    def for_acting(self, q: Tensor, counts: Tensor, sigma: Tensor | float) -> Tensor:
        """The scores whose best is played, from Q and the counts, [A, B], and σ, [B]."""
        if self.novelty:
            novelty = self.novelty * self.decay * self.trust * (counts + 1) ** -2
            q = q + (novelty if self.ceiling is None else (self.ceiling - q).clamp(min=1) * novelty)
        return q + self.acting_bonus * sigma * (counts + 1).rsqrt() if self.acting_bonus else q

    def for_targets(self, counts: Tensor, masks: Tensor | None) -> Optimism:
        """Novelty in a target is paid again at each step ahead, so it fades twice as fast."""
        blocked, scale = block(masks), self.novelty * self.decay * self.trust**2
        novelty = (counts.T + 1) ** -2
        if self.ceiling is None:
            return Optimism(scale * novelty if blocked is None else scale * novelty + blocked)
        return Optimism(blocked, torch.minimum(scale * novelty, novelty), self.ceiling)


def block(masks: Tensor | None) -> Tensor | None:
    """[A, B], from masks [B, A]: 0 for an allowed action, and −inf for a missing one."""
    return None if masks is None else torch.where(masks.T, 0.0, -math.inf)


def repeat_if_stayed(masks: Tensor | None, actions: Tensor, stayed: Tensor, size: int) -> Tensor:
    """Next masks for the consistent Bellman operator (Bellemare and others, 2016).

    Where a step left the observation as it was, only the same action may follow. The best
    action's value is unchanged, but doing nothing no longer looks almost as good.
    """
    same = stayed.new_zeros(len(actions), size).scatter(1, as_rows(actions), True)
    return torch.where(stayed[:, None], same, True if masks is None else masks)


def choose(scores: Tensor, blocks: Blocks, draws: Tensor, is_soft: bool = False) -> Tensor:
    """[K, B]: in each block of `scores`, [A, B], the place of one of the best.

    Uniform `draws`, [K, B], pick among them. With `is_soft`, a chance is in proportion to
    1/(1 + gap)², since the tries that tell an action from the best fall with its gap squared.
    """
    gaps = blocks.gaps(scores)
    odds = (1 + gaps) ** -2 if is_soft else (gaps == 0).float()
    return blocks.map(_place_of_draw, odds, 1 - draws)


def _place_of_draw(odds: Tensor, share: Tensor) -> Tensor:
    totals = odds.cumsum(-2)
    return (totals < share * totals[..., -1:, :]).sum(-2, keepdim=True)
