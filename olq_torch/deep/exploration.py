"""What counts are worth, and how an action is drawn."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class Optimism(NamedTuple):
    """What happens to Q inside a max: rare actions are raised, and missing ones ruled out."""

    offsets: Tensor | None = None  # [A, B], added to Q: −inf for a missing action
    shares: Tensor | None = None  # [A, B]: how much of the way up to `ceiling` Q rises
    ceiling: Tensor | None = None
    rebased: Tensor | None = None  # [A, B]: if set, the best action not −inf here gets max Q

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
        """The scores whose best is played, from Q and the counts, [B, A], and σ, [B, 1]."""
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
    same = torch.arange(size, device=actions.device) == actions[:, None]
    return torch.where(stayed[:, None], same, True if masks is None else masks)


def choose(scores: Tensor, masks: Tensor | None, draws: Tensor, is_soft: bool = False) -> Tensor:
    """[B]: one of the best allowed actions, picked by uniform `draws`, [B].

    With `is_soft`, an action's chance is in proportion to 1/(1 + gap)². Telling it from the best
    takes a number of tries that falls with its gap squared.
    """
    if masks is not None:
        scores = torch.where(masks, scores, -math.inf)
    best = scores.amax(1, keepdim=True)
    totals = ((1 + (best - scores)) ** -2 if is_soft else scores == best).cumsum(1)
    return (totals < (1 - draws[:, None]) * totals[:, -1:]).sum(1)
