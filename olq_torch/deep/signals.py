"""What a deep agent says about itself. Looking draws no random numbers, and changes nothing."""

from typing import Any

import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from olq_torch.agents.rewards import range_note
from olq_torch.deep.dueling import MEAN_DEVIATION, DuelingQNetwork
from olq_torch.deep.encoder import describe_path
from olq_torch.deep.exploration import Optimism, block
from olq_torch.deep.replay import Replay, Transitions

SAMPLE = 96  # replayed steps on which the measures are taken
MOST_HEADS = 16
MOST_VALUES = 2000


def sample_rows(replay: Replay) -> Tensor:
    """From all over replay. Steps of the golden ratio cannot fall in with an episode's length."""
    rows = [int(i * 0.6180339887 % 1 * len(replay)) for i in range(SAMPLE)]
    return torch.tensor(rows, device=replay.encoder.device)


def measures(agent: Any) -> dict[str, float]:
    seen = agent._read(sample_rows(agent.replay))
    is_dueling = isinstance(agent.network, DuelingQNetwork)
    q = agent.network(seen.next_inputs) * agent.reward_scale[1]
    found = head_measures(q, seen.next_masks, not is_dueling) | agent._own_measures(seen)
    if agent._scaled_at:  # so it has trained
        loss, found["gradient_norm"] = agent._latest.tolist()
        if is_dueling:  # its loss grows with the values, and says little
            errors, weights = td_errors(agent, seen)
            centred = errors - (weights * errors).sum() / weights.sum()
            found["td_error"] = float((weights * centred).abs().mean()) / MEAN_DEVIATION
        else:
            found["loss"] = loss
    if agent.average_reward is not None:
        found["gain"] = agent.average_reward
    return found


def td_errors(agent: Any, steps: Transitions) -> tuple[Tensor, Tensor]:
    """[B] each: those of the heads' mean, with no bonus; and 1/σ, or 0 where there was no step."""
    network = agent.network
    batch = agent._plain_batch(steps, None if agent.per_episode else agent._gain_so_far())
    q, sigma = network.taken(network.torso(steps.inputs), batch)
    next_value = batch.optimism(network(steps.next_inputs)).amax(1).mean(0)
    errors = batch.rewards + batch.discounts * next_value - q.mean(0)
    weights = torch.ones_like(errors) if steps.weights is None else steps.weights
    return errors, weights if sigma is None else weights / sigma


def policy_change(agent: Any, then: Any) -> tuple[float | None, Any]:
    """`then` has a sample of observations, and last the places of their greedy actions."""
    if not len(agent.replay):
        return None, then
    share, replay = None, agent.replay

    def places(*sample: Tensor) -> Tensor:
        *records, masks = (x.to(agent.device) for x in sample)
        q = agent.network(agent.encoder.inputs(records)).mean(0)
        return agent.actions.blocks.best(q + block(masks)).cpu()

    if then:
        share = float((places(*then[:-1]) != then[-1]).float().mean())
    rows = sample_rows(replay)
    masks = replay.mask[replay.places(rows)]
    masks = masks if replay.has_masks else torch.ones_like(masks)
    sample = [x.cpu() for x in (*replay.records(rows), masks)]
    return share, [*sample, places(*sample)]


def histograms(agent: Any) -> dict[str, Array]:
    seen = agent._read(sample_rows(agent.replay))
    q = agent.network(seen.next_inputs).mean(0).T * agent.reward_scale[1]
    found = {"q": q.flatten() if seen.next_masks is None else q[seen.next_masks]}
    found |= agent._own_histograms(seen)
    return {name: x[:MOST_VALUES].cpu().numpy() for name, x in found.items()}


def head_measures(q: Tensor, masks: Tensor | None, may_differ: bool) -> dict[str, float]:
    """From values [H, A, B] and their masks [B, A]."""
    best, choices = Optimism(block(masks))(q).max(1)
    heads = torch.linspace(0, len(q) - 1, min(len(q), MOST_HEADS), device="cpu").round().long()
    means = best.mean(1).tolist()
    found = {f"q/head_{h + 1}": means[h] for h in heads.tolist()}
    if len(q) > 1 and may_differ:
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
    if 0 < agent.schedule.origin == agent.schedule.latest_start(agent.steps):
        found.append(
            "The system behaves otherwise than in the agent's earlier run. So the agent dropped "
            "that run's steps, kept its weights, and began its schedules again."
        )
    if o.compiled is True and agent.why_not_compiled:
        found.append(f"The agent ran eagerly, in part or in whole: {agent.why_not_compiled}")
    return found


def _needs_training_mode(module: nn.Module) -> bool:
    is_dropout = isinstance(module, nn.modules.dropout._DropoutNd)
    return is_dropout or getattr(module, "track_running_stats", False)
