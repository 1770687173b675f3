"""What a deep agent says about itself. Looking draws no random numbers, and changes nothing."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray as Array
from torch import nn

from olq_torch.deep.encoding import Encoder, describe_path
from olq_torch.deep.replay import Replay, Transitions

SURVEY = 96  # replayed steps on which the measures are taken
MOST_HEADS = 16
MOST_VALUES = 2000


def survey(replay: Replay, encode: Callable[[Array], Any]) -> Transitions:
    """Steps from all over replay, as arrays."""
    # Steps of the golden ratio cannot fall in with the length of the episodes.
    places = np.arange(SURVEY) * 0.6180339887 % 1
    return replay.gather((places * len(replay)).astype(np.int64), encode)


def head_measures(q: Array, masks: Array) -> dict[str, float]:
    """From values [B, H, A] and their masks [B, A]."""
    q = np.where(masks[:, None], q, -np.inf)
    horizon, best = q.shape[1], q.max(2).mean(0).tolist()
    heads = np.linspace(0, horizon - 1, min(horizon, MOST_HEADS)).round().astype(int)
    measures = {f"q/head_{h + 1}": best[h] for h in heads}
    if horizon > 1:
        choices = q.argmax(2)
        measures["head_disagreement"] = float((choices != choices[:, :1]).any(1).mean())
    return measures


def notes(encoder: Encoder, network: nn.Module, train_mode: bool) -> list[str]:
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
    if idle and not train_mode:
        found.append(
            f"The torso's {' and '.join(sorted(idle))} stays in evaluation mode, where it does "
            "nothing of its own. Set train_mode = true."
        )
    return found


def _needs_training_mode(module: nn.Module) -> bool:
    is_dropout = isinstance(module, nn.modules.dropout._DropoutNd)
    return is_dropout or getattr(module, "track_running_stats", False)
