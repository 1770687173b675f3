"""What a deep agent says about itself. Looking draws no random numbers, and changes nothing."""

from typing import Any

import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from olq_torch.agents.rewards import range_note
from olq_torch.deep.encoder import describe_path
from olq_torch.deep.exploration import Optimism, block
from olq_torch.deep.replay import Replay, Transitions

SAMPLE = 96  # replayed steps on which the measures are taken
MOST_HEADS = 16
MOST_VALUES = 2000


def sample(replay: Replay) -> Transitions:
    """Steps from all over replay."""
    # Steps of the golden ratio cannot fall in with the length of the episodes.
    return replay.read([int(i * 0.6180339887 % 1 * len(replay)) for i in range(SAMPLE)])


def measures(agent: Any) -> dict[str, float]:
    seen = sample(agent.replay)
    q = agent.network(seen.next_inputs) * agent.reward_scale[1]
    found = head_measures(q, seen.next_masks) | agent._own_measures(seen)
    if agent._scaled_at:  # so it has trained
        found |= dict(zip(("loss", "gradient_norm"), agent._latest.tolist(), strict=True))
    return found


def histograms(agent: Any) -> dict[str, Array]:
    seen = sample(agent.replay)
    q = agent.network(seen.next_inputs).mean(0).T * agent.reward_scale[1]
    found = {"q": q.flatten() if seen.next_masks is None else q[seen.next_masks]}
    found |= agent._own_histograms(seen)
    return {name: x[:MOST_VALUES].cpu().numpy() for name, x in found.items()}


def head_measures(q: Tensor, masks: Tensor | None) -> dict[str, float]:
    """From values [H, A, B] and their masks [B, A]."""
    best, choices = Optimism(block(masks))(q).max(1)
    heads = torch.linspace(0, len(q) - 1, min(len(q), MOST_HEADS), device="cpu").round().long()
    means = best.mean(1).tolist()
    found = {f"q/head_{h + 1}": means[h] for h in heads.tolist()}
    if len(q) > 1:
        found["head_disagreement"] = float((choices != choices[:1]).any(0).float().mean())
    return found


def notes(agent: Any) -> list[str]:
    encoder, network, o = agent.encoder, agent.network, agent.options
    found = [
        f"The observation's entry {describe_path(path)} is text, which the agent leaves out."
        for path in encoder.left_out
    ]
    found += [
        f"The observation{describe_path(path)} held {field.outlier:g}, which is outside its Box. "
        "The agent takes such numbers as they are."
        for path, field in zip(encoder.paths, encoder.fields, strict=True)
        if field.outlier is not None
    ]
    idle = {type(module).__name__ for module in network.modules() if _needs_training_mode(module)}
    if idle and not o.train_mode:
        found.append(
            f"The torso's {' and '.join(sorted(idle))} stays in evaluation mode, where it does "
            "nothing of its own. Set train_mode = true."
        )
    (least, most), given = agent.reward_extremes, o.reward_range
    if given and (least < given[0] or most > given[1]):
        found.append(range_note(given))
    if o.compiled is True and agent.why_not_compiled:
        found.append(f"The agent ran eagerly, in part or in whole: {agent.why_not_compiled}")
    return found


def _needs_training_mode(module: nn.Module) -> bool:
    is_dropout = isinstance(module, nn.modules.dropout._DropoutNd)
    return is_dropout or getattr(module, "track_running_stats", False)
