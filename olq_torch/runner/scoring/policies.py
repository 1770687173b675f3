"""An agent, a torch module or a function of one observation, as a policy over batches."""

import copy
import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from olq_torch.agents.rule import Rule, RuleAgent
from olq_torch.core.errors import InputError, brief
from olq_torch.envs import batches
from olq_torch.envs.batches import Batch
from olq_torch.envs.masks import Mask, entry_flags, is_joint, split_masks
from olq_torch.envs.spaces import Space, index_any_actions
from olq_torch.runner.player import Player
from olq_torch.runner.scoring.modules import ModulePolicy
from olq_torch.runner.sources import Policy


class Contestant(NamedTuple):
    act: Policy
    is_network: bool = False  # a batch costs it little more than one observation
    may_remember: bool = False  # a function's answer may depend on what it was asked before


def greedy(player: Player) -> Contestant:
    act = functools.partial(player.act, greedy=True)
    may_remember = isinstance(player.agent, RuleAgent) and not player.agent.batch_rule
    return Contestant(act, player.acts_on_batches, may_remember)


def random_policy(action_space: Space) -> Policy:
    actions, rng = index_any_actions(action_space), np.random.default_rng(0)
    if actions is None:
        (space := copy.deepcopy(action_space)).seed(0)
        return lambda observations, masks, env_indices: [space.sample() for _ in env_indices]

    def draw(allowed: np.ndarray) -> np.ndarray:
        return (rng.random(allowed.shape) + allowed).argmax(axis=1)

    def at_random(observations: Batch, masks: Mask, env_indices: np.ndarray) -> Batch:
        if masks is None:
            shape = len(env_indices), len(actions.sizes)
            return actions.from_digits(rng.integers(actions.sizes, size=shape))
        if is_joint(masks, actions):
            return actions.elements(draw(masks))
        return actions.from_digits(np.stack(list(map(draw, entry_flags(masks, actions))), axis=1))

    return at_random


def is_agent(policy: Any) -> bool:
    return all(callable(getattr(policy, name, None)) for name in ("act", "update"))


def as_contestant(policy: Any, observation_space: Space, action_space: Space) -> Contestant:
    if is_agent(policy):
        if getattr(policy, "action_space", None) not in (None, action_space):
            raise InputError("The agent was made for other actions than this environment's.")
        return greedy(Player(policy))
    if isinstance(policy, torch.export.ExportedProgram):
        policy = policy.module()
    if isinstance(policy, nn.Module):
        return Contestant(ModulePolicy(policy, observation_space, action_space), is_network=True)
    if not callable(policy) and not (isinstance(policy, str) and ":" in policy):
        raise InputError(
            "A policy is an agent, an exported module or a function of one observation, "
            f"not {brief(policy)}."
        )
    rule = Rule(policy, action_space)

    def follow_rule(observations: Batch, masks: Mask, env_indices: np.ndarray) -> Batch:
        if rule.on_batch and getattr(observations, "ndim", 0) == 2:
            return rule.on_batch(observations)
        return list(map(rule, batches.listed(observations), split_masks(masks, len(env_indices))))

    return Contestant(follow_rule, may_remember=not rule.on_batch)
