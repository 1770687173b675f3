"""H Q-heads on a shared torso. Values are [H, A, B], and index 0 is the head h = 1."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm

from olq_torch.deep.actions import pick
from olq_torch.deep.encoder import Inputs
from olq_torch.deep.exploration import Optimism

if TYPE_CHECKING:
    from olq_torch.deep.targets import Batch

SEARCH_STEPS = 30
SMALL_BATCH = 128


class Taken(NamedTuple):
    """What a network says of a batch's actions."""

    q: Tensor  # [H, B]
    sigma: Tensor | None = None  # [B]: the TD error's deviation, if the network learns it


class HeadStep(NamedTuple):
    """One step of the heads toward their targets, on one batch."""

    effect: Callable[[Tensor, Tensor], Tensor]  # a head's next Q [A, B], after its errors [B]
    take: Callable[[Tensor], Any]  # steps all heads, by their errors, [H, B]


class QNetwork(nn.Module):
    """Q^h(s, a) = weight[h, a] · torso(s) + bias[h, a].

    For heads of your own, override `heads`. The other methods then work through it.
    """

    learns_best_allowed = False  # whether max Q stands for the best allowed action, whichever it is

    def __init__(self, torso: nn.Module, features: int, horizon: int, actions: int) -> None:
        super().__init__()
        self.torso = torso
        self.weight = nn.Parameter(torch.zeros(horizon, actions, features))
        self.bias = nn.Parameter(torch.zeros(horizon, actions, 1))

    def forward(self, inputs: Inputs) -> Tensor:
        """[H, A, B]."""
        return self.heads(self.torso(inputs))

    def heads(self, features: Tensor) -> Tensor:
        """[H, A, B] from features [B, d]."""
        q = torch.addmm(self.bias.flatten(0, 1), self.weight.flatten(0, 1), features.t())
        return q.unflatten(0, (self.weight.shape[0], -1))

    def ahead(self, features: Tensor, optimism: Optimism) -> tuple[Tensor, Optimism]:
        """Q(s′, ·) for a target, and what is still to be applied to it."""
        return self.heads(features), optimism

    def taken(self, features: Tensor, batch: "Batch") -> Taken:
        return Taken(pick(self.heads(features), batch.actions))

    def acting_sigma(self, features: Tensor) -> Tensor | float:
        """[B]: the scale of exploration."""
        return 1.0

    def sigma_loss(self, features: Tensor, taken: Taken, errors: Tensor) -> Tensor | None:
        """The loss from which σ is learned, if it is."""
        return None

    def calibrate(self, inputs: Inputs) -> None:
        """Called at each epoch's end with replayed inputs, to fit any scales to them."""

    def change_unit(self, factor: Tensor) -> bool:
        """Multiply all values by `factor` if that can be done exactly, and say whether it was."""
        return False

    def head_step(
        self, features: Tensor, next_features: Tensor, taken: Taken, batch: "Batch", actions: int
    ) -> HeadStep:
        """A gradient step, shrunk by how much each sample overlaps those of the same action.

        So the heads never overshoot, and on one-hot features a step of α is the tabular update.
        Nor may a sample move a next value by more than its own error, which would grow with h.
        """
        chosen = torch.arange(actions, device=features.device)[:, None] == batch.actions
        chosen, size = chosen.float(), features.abs()
        overlap = chosen @ size @ size.T
        longest = vector_norm(next_features, dim=1).max()
        reach = batch.step_sizes * vector_norm(features, dim=1) * longest
        steps = chosen * batch.step_sizes / overlap.maximum(reach).clamp(min=1e-6)
        path = [features, next_features.T]
        if len(features) <= SMALL_BATCH:  # one product now saves one for each head
            path = [features @ next_features.T]

        def effect(next_q: Tensor, errors: Tensor) -> Tensor:
            pulls = steps * errors if len(path) == 1 else steps * errors @ path[0]
            return torch.addmm(next_q, pulls, path[-1])

        return HeadStep(effect, take=lambda errors: self._pull(features, steps * errors[:, None]))

    def restart(self, value: Tensor, features: Tensor) -> None:
        """Make every Q^h equal to `value`. `features` are of any observations."""
        if self._has_plain_heads:
            self.weight.zero_()
            self.bias.copy_(value)
            return
        # Heads that are affine in the features are constant everywhere if they are at these.
        corners = torch.eye(features.shape[1] + 1).to(features)[:, 1:]
        probes = torch.cat([features, corners])
        search = torch.optim.LBFGS(
            self.head_parameters(), max_iter=SEARCH_STEPS, line_search_fn="strong_wolfe"
        )

        def error() -> Tensor:
            search.zero_grad()
            total = (self.heads(probes) - value).square().sum()
            total.backward()
            return total.detach()

        search.step(error)

    def head_parameters(self) -> list[nn.Parameter]:
        """Those that are trained, outside the torso."""
        named = self.named_parameters()
        return [p for name, p in named if p.requires_grad and not name.startswith("torso.")]

    @property
    def _has_plain_heads(self) -> bool:
        """Whether `weight` and `bias` say all about the heads, so that they can be solved for."""
        return type(self).heads is QNetwork.heads and isinstance(self.weight, nn.Parameter)

    def _pull(self, features: Tensor, pulls: Tensor) -> None:
        """A gradient step on the heads alone. It raises Q where `pulls`, [H, A, B], is above 0."""
        plain = pulls @ features
        if self._has_plain_heads:
            self.weight.add_(plain)
        elif weights := [p for p in self.head_parameters() if p is not getattr(self, "bias", None)]:
            with torch.enable_grad():
                steps = torch.autograd.grad(self.heads(features), weights, pulls, allow_unused=True)
            pairs = [(p, step) for p, step in zip(weights, steps, strict=True) if step is not None]
            # A step moves Q by its own squared length. Move it no further than plain heads would.
            own = sum(step.square().sum() for _, step in pairs)
            share = (plain.square().sum() / (own + 1e-30)).clamp(max=1)
            for weight, step in pairs:
                weight.add_(share * step)
