"""Noticing that the system has changed since an earlier run, whose steps are then misleading.

Whatever the policy, a trained network's TD errors have about the same mean on any steps of the same
system. So the new run's are compared with those of stretches from the end of the earlier one.
"""

from typing import Any

import torch
from torch import Tensor

from olq_torch.deep.heads import QNetwork
from olq_torch.deep.signals import td_errors

FIRST_TEST = 512  # steps into the new run. The next ones come each time that it has doubled.
LAST_TEST = 2**16
STRETCHES = 8
STANDARD_ERRORS = 5
LEAST_CHANGE = 0.03  # in deviations of a TD error
CHUNK = 512


def is_test_due(agent: Any, step: int) -> bool:
    start = agent.schedule.latest_start(step)
    age, interval = step - start, agent.options.train_every
    has_doubled = age.bit_length() > max(age - interval, 0).bit_length()
    is_in_time = FIRST_TEST <= age < 2 * max(LAST_TEST, interval)
    return start > agent.schedule.origin and is_in_time and has_doubled


def has_changed(agent: Any) -> bool:
    """The one place where the host reads the device between logged points."""
    replay, new = agent.replay, agent.steps - agent.schedule.latest_start(agent.steps)
    length = min(new, (len(replay) - new) // STRETCHES)
    if length < FIRST_TEST // STRETCHES or not isinstance(agent.network, QNetwork):
        return False
    rows = replay.newest_rows(new + STRETCHES * length).split(CHUNK)
    errors, weights = map(
        torch.cat, zip(*(td_errors(agent, agent._read(x)) for x in rows), strict=True)
    )
    # Values that are all off by the same amount add it to each error.
    level = (weights * errors)[:-new].sum() / weights[:-new].sum()
    return _stands_out(weights * (errors - level), new)


def _stands_out(errors: Tensor, new: int) -> bool:
    """Stretches differ by more than chance where a network fits some states better than others."""
    stretches = errors[:-new].view(STRETCHES, -1)
    length, deviation = stretches.shape[1], stretches.std()
    noise = stretches.mean(1).std().maximum(deviation / length**0.5)
    error = noise * (length / new + 1 / STRETCHES) ** 0.5
    return bool(errors[-new:].mean().abs() > STANDARD_ERRORS * error + LEAST_CHANGE * deviation)
