"""Noticing that the system has changed since an earlier run, whose steps are then misleading.

Whatever the policy, a trained network's TD errors have about the same mean on any steps of the same
system. So the new run's are compared with those of stretches from the end of the earlier one.
A network that is still learning errs in some states more than in others, so the difference must
also hold between steps that are alike.
"""

from typing import Any

import torch
from torch import Tensor

from olq_torch.deep.actions import as_rows
from olq_torch.deep.heads import QNetwork
from olq_torch.deep.signals import td_errors

FIRST_TEST = 512  # steps into the new run. The next ones come each time that it has doubled.
LAST_TEST = 2**16
STRETCHES = 8
STANDARD_ERRORS = 5
LEAST_CHANGE = 0.03  # in deviations of a TD error
CHUNK = 512
MOST_MATCHED = 4096


def is_test_due(agent: Any, step: int) -> bool:
    start = agent.schedule.latest_start(step)
    age, interval = step - start, agent.options.train_every
    has_doubled = age.bit_length() > max(age - interval, 0).bit_length()
    is_in_time = FIRST_TEST <= age < 2 * max(LAST_TEST, interval)
    return start > agent.schedule.origin and is_in_time and has_doubled


def has_changed(agent: Any) -> bool:
    """It reads the device between logged points, but only a few times in a run."""
    replay, new = agent.replay, agent.steps - agent.schedule.latest_start(agent.steps)
    length = min(new, (len(replay) - new) // STRETCHES)
    if length < FIRST_TEST // STRETCHES or not isinstance(agent.network, QNetwork):
        return False
    rows = replay.newest_rows(new + STRETCHES * length)
    found = [td_errors(agent, agent._read(chunk)) for chunk in rows.split(CHUNK)]
    errors, weights = map(torch.cat, zip(*found, strict=True))
    # Values that are all off by the same amount add it to each error.
    errors = weights * (errors - (weights * errors)[:-new].sum() / weights[:-new].sum())
    if not _stands_out(errors, new):
        return False
    return bool(_matched_difference(agent, rows, errors, new) / errors[-new:].mean() > 1 / 3)


def _stands_out(errors: Tensor, new: int) -> bool:
    """Stretches differ by more than chance where a network fits some states better than others."""
    stretches = errors[:-new].view(STRETCHES, -1)
    length, deviation = stretches.shape[1], stretches.std()
    noise = stretches.mean(1).std().maximum(deviation / length**0.5)
    error = noise * (length / new + 1 / STRETCHES) ** 0.5
    return bool(errors[-new:].mean().abs() > STANDARD_ERRORS * error + LEAST_CHANGE * deviation)


def _matched_difference(agent: Any, rows: Tensor, errors: Tensor, new: int) -> Tensor:
    """Between new steps and their nearest old ones, on average over the better matched half."""

    def sample(first: int, end: int) -> tuple[Tensor, Tensor, Tensor]:
        part, replay = slice(first, end, (end - first) // MOST_MATCHED + 1), agent.replay
        inputs = (agent.encoder.inputs(replay.records(x)) for x in rows[part].split(CHUNK))
        features = torch.cat(list(map(agent.network.torso, inputs)))
        return features, as_rows(replay.pairs(rows[part])[1]).float(), errors[part]

    now, then = sample(len(rows) - new, len(rows)), sample(0, len(rows) - new)
    apart = torch.cdist(now[0], then[0])
    apart = apart / (apart.mean() + 1e-12) + torch.cdist(now[1], then[1], p=0) / now[1].shape[1]
    least = apart.amin(1)
    are_nearest = (apart <= least[:, None] + 0.01).float()
    differences = now[2] - are_nearest @ then[2] / are_nearest.sum(1)
    return differences[least <= least.median() + 0.01].mean()
