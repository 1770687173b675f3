"""What counts are worth. This is plain arithmetic, so that it takes tensors or arrays."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from olq_torch.tabular import formulas

_BLOCKS = np.array([-np.inf, 0], np.float32)


class Optimism(NamedTuple):
    """What happens to Q inside a max: rare actions are raised, and missing ones ruled out."""

    novelty: Any  # [B, A]
    blocked: Any  # [B, A]: −inf for a missing action, else 0
    ceiling: float = math.inf  # if finite, novelty is the share of the way up to it that Q rises

    def __call__(self, q: Tensor) -> Tensor:
        """`q` is [A, B] or [H, A, B]."""
        room = 1 if self.ceiling == math.inf else (self.ceiling - q).clamp(min=0)
        return q + (self.novelty.T * room + self.blocked.T)


def block(mask: Any) -> Any:
    """0 where `mask` is true, and −inf elsewhere."""
    if isinstance(mask, Tensor):
        return torch.where(mask, 0.0, -math.inf)
    return _BLOCKS.take(mask.view(np.uint8))


def repeat_if_stayed(masks: Any, actions: Any, stayed: Any) -> Any:
    """Next masks for the consistent Bellman operator (Bellemare and others, 2016).

    Where a step left the observation as it was, only the same action may follow. The best
    action's value is unchanged, but doing nothing no longer looks almost as good.
    """
    library: Any = torch if isinstance(masks, Tensor) else np
    same = library.arange(masks.shape[1], device=masks.device) == actions[:, None]
    return library.where(stayed[:, None], same, masks)


@dataclass
class Bonuses:
    """The fields mean what the agent's options of the same names do."""

    bonus: float
    novelty: float
    novelty_in_targets: bool = True
    ceiling: float | None = None
    fade: float | None = None
    acting_bonus: float = 0.0
    finds: int = 0  # pairs (s, a) whose first visit paid

    @property
    def trust(self) -> float:
        """From 1 to 0. Rewards found all over are no needle in a haystack: Q then knows better."""
        return 1 / (1 + self.finds / self.fade) if self.fade else 1.0

    @property
    def reward_scale(self) -> float:
        return float(self.bonus * self.trust**2)

    @property
    def target_scale(self) -> float:
        """Optimism in a target is paid again at each step ahead, so it fades twice as fast."""
        scale = float(self.novelty * self.novelty_in_targets * self.trust**2)
        return scale if self.ceiling is None else min(scale, 1.0)

    @property
    def top(self) -> float:
        return math.inf if self.ceiling is None else self.ceiling

    def for_reward(self, n: Any) -> Any:
        """b_n, from the counts of the actions taken."""
        return formulas.bonus(n, self.reward_scale)

    def for_acting(self, q: Any, counts: Any, noise: Any = 1.0) -> Any:
        """The scores whose best is played, from Q and the counts, [B, A], and σ, [B, 1]."""
        if self.novelty:
            novelty = self.novelty * self.trust / (counts + 1) ** 2
            q = q + (novelty if self.ceiling is None else (self.ceiling - q).clip(min=1) * novelty)
        return q + noise * formulas.bonus(counts, self.acting_bonus) if self.acting_bonus else q

    def for_targets(self, counts: Any, mask: Any) -> Optimism:
        novelty = self.target_scale / (counts + 1) ** 2
        return Optimism(novelty=novelty, blocked=block(mask), ceiling=self.top)
