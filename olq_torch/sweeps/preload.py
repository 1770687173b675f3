"""Imported once by the fork server, to spare each run's process the same seconds of start-up."""

import gc

import torch._dynamo  # noqa: F401 (every torch optimiser imports it)
from numba.core.registry import cpu_target

from olq_torch.agents.registry import agent_class

agent_class("olq-deep")
cpu_target.target_context.refresh()  # as the first call of any compiled function would
gc.freeze()  # or each process would search all these objects for garbage
