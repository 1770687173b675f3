"""What `data/format-3` holds, and how its agents are probed. It runs on commit 03e6b65 too."""

from pathlib import Path

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from stored import draw as draw_numbers
from torch import nn

FOLDER = Path(__file__).parent / "data" / "format-3"

PRESETS = {
    "numbers": Box(0, 50, (2,), np.int64),
    "names": Discrete(12),
    "images": Box(0, 1, (4, 4, 2), bool),
    "boards": Box(0, 10, (3, 3, 2), np.uint8),
    "none": Box(-1, 1, (3,)),
}
MIXED = Dict(level=Box(0, np.inf, (2,)), line=MultiDiscrete([6, 2]), mode=Discrete(3))
THREE, PAIRS = Discrete(3), MultiDiscrete([2, 3])
DEEP, OBJECTIVES = ("olq-deep", "dqn", "boot-dqn"), ("per-step", "per-episode")


def flat_torso(shape):
    """It cannot take a Dict, so its agent says `structured` but runs flat."""
    return nn.Sequential(nn.Linear(shape[0], 6), nn.ReLU())


def _case(name, space, objective, actions=THREE, masks=False, copies=1, **options):
    env = {"observation_space": space, "action_space": actions, "has_masks": masks}
    return {"name": name, "env": env, "objective": objective, "copies": copies, "options": options}


AGENTS = {
    **{
        f"{name}-{preset}-{objective}": _case(name, space, objective, preset=preset)
        for name in DEEP
        for preset, space in PRESETS.items()
        for objective in OBJECTIVES
    },
    **{
        f"{name}-masks-{kind}-{objective}": _case(name, PRESETS[kind], objective, masks=True)
        for name in DEEP
        for kind, objective in [("numbers", "per-step"), ("names", "per-episode")]
    },
    **{f"{name}-pairs": _case(name, MIXED, "per-step", PAIRS, True, copies=3) for name in DEEP},
    "olq-deep-copies": _case("olq-deep", PRESETS["none"], "per-episode", PAIRS, copies=3),
    "olq-deep-flat": _case("olq-deep", MIXED, "per-episode", torso=flat_torso),
    "olq-deep-hard": _case("olq-deep", PRESETS["names"], "per-step", preset="none", reset="hard"),
    "olq-deep-full": _case("olq-deep", PRESETS["none"], "per-episode", replay_size=100),
    "olq-deep-hashed": _case("olq-deep", Box(-1, 1, (8,)), "per-episode", preset="none"),
    **{
        f"{name}-{objective}": _case(name, PRESETS["names"], objective, masks=True)
        for name in ("olq", "psrl", "differential-q")
        for objective in OBJECTIVES
        if (name, objective) != ("differential-q", "per-episode")
    },
    "olq-paper": _case(
        "olq-paper", PRESETS["names"], "per-step", horizon=2, p=0.1, span=3, reward_range=(-9, 9)
    ),
}

_SMALL = {"hidden": [6], "learning_starts": 20}
_RULE = {"name": "rule", "policy": "olq_torch.envs.built_in.reentrant:usual_rule"}
EXPERIMENTS = {
    "ruled": {
        "env": "reentrant",
        "steps": 401,
        "envs": 8,
        "agents": [{"name": "olq-deep", **_SMALL}, {"name": "dqn", **_SMALL}, _RULE],
    },
    "unmasked": {"env": "Taxi-v4", "steps": 200, "agents": ["olq", {"name": "dqn", **_SMALL}]},
    "table": {"env": "inventory", "steps": 200, "agents": ["olq", "olq-paper", "uniform"]},
}


class Walk(gymnasium.Env):
    """Random observations, and noisy rewards for the action that the observation calls for."""

    def __init__(self, observation_space, action_space, has_masks, has_episodes=True):
        self.observation_space, self.action_space = observation_space, action_space
        self.has_masks, self.has_episodes = has_masks, has_episodes

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.age = 0
        return self._arrive()

    def step(self, action):
        self.age += 1
        reward = (np.sum(action) == self.key % 3) + self.np_random.normal() / 2
        observation, info = self._arrive()
        return observation, reward, self.has_episodes and self.age == 7, False, info

    def _arrive(self):
        observation = draw(self.observation_space, self.np_random)
        self.key = key_of(self.observation_space, observation)
        info = {"action_mask": mask_for(self.key, self.action_space)} if self.has_masks else {}
        return observation, info


def make_env(case):
    def one():
        return Walk(**case["env"], has_episodes=case["objective"] == "per-episode")

    return one() if case["copies"] == 1 else gymnasium.vector.SyncVectorEnv([one] * case["copies"])


def draw(space, rng):
    if isinstance(space, Dict):
        return {key: draw(part, rng) for key, part in space.items()}
    if isinstance(space, Discrete):  # the last state is never seen
        return int(rng.integers(max(space.n - 1, 2)))
    return (
        rng.integers(space.nvec) if isinstance(space, MultiDiscrete) else draw_numbers(space, rng)
    )


def key_of(space, observation):
    flat = gymnasium.spaces.flatten(space, observation)
    return observation if isinstance(space, Discrete) else int(np.abs(flat).sum())


def mask_for(key, actions):
    size = actions.n if isinstance(actions, Discrete) else actions.nvec.prod()
    return (np.arange(size) != (key + 1) % (size + 1)).astype(np.int8)


def probes(space):
    """Some lie beyond what was seen, and a Discrete space gives all its states."""
    if isinstance(space, Discrete):
        return list(range(min(space.n, 12)))
    rng = np.random.default_rng(0)
    seen = [draw(space, rng) for _ in range(10)]
    if isinstance(space, Box) and len(space.shape) == 1:
        seen += [np.minimum(x, 999).astype(space.dtype) for x in (space.low, space.high)]
    return seen


def described(agent, has_masks=False):
    """Its values, or a table's policy, and its greedy actions."""
    space = agent.observation_space
    seen = probes(space)
    masks = [mask_for(key_of(space, x), agent.action_space) if has_masks else None for x in seen]
    actions = [agent.act(x, greedy=True, mask=mask) for x, mask in zip(seen, masks, strict=True)]
    if not hasattr(agent, "export"):
        values = agent.policy()[: len(seen)]
    elif isinstance(space, Dict):
        values = agent.export()({k: torch.tensor(np.array([x[k] for x in seen])) for k in space})
    else:
        values = agent.export()(torch.tensor(np.array(seen)))
    return {
        "steps": agent.steps,
        "values": [float(f"{max(x, -1e30):.7g}") for x in values.ravel().tolist()],
        "actions": np.array(actions).tolist(),
    }
