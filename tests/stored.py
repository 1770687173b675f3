"""What `data/format-2` holds, and how its agents are probed. It runs on that release too."""

from pathlib import Path

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Discrete

import olq_torch as olq
from olq_torch import deep
from olq_torch.core.options import plain_options

FOLDER = Path(__file__).parent / "data" / "format-2"

# A space, an objective and a run's length for each set of defaults that the release had.
KINDS = {
    "reals": (Box(-1, 1, (3,)), "per-episode", 20_000),
    "names": (Discrete(5), "per-episode", 260),
    "matrix": (Box(0, 3, (2, 2), np.int64), "per-step", 260),
    "many-states": (Box(0, 99, (4,), np.int64), "per-episode", 260),
    "long-run": (Box(0, 9, (2,), np.int64), "per-step", 150_000),
    "codes": (Box(0, 10, (3, 3, 2), np.uint8), "per-episode", 20_000),
    "board": (Box(0, 1, (4, 4, 2), bool), "per-episode", 20_000),
}
AGENTS = {
    **{f"{name}-{kind}": (name, *KINDS[kind]) for name in ("olq-deep", "dqn") for kind in KINDS},
    **{f"boot-dqn-{kind}": ("boot-dqn", *KINDS[kind]) for kind in ("reals", "names")},
    **{name: (name, *KINDS["names"]) for name in ("olq", "psrl", "differential-q")},
    "own-parts": ("olq-deep", *KINDS["reals"]),
}
OWN_PARTS = {
    "encoder": deep.Encoder,
    "network": deep.QNetwork,
    "update": deep.backward_sweep,
    "loss": deep.q_loss,
    "target": deep.FrozenValue,
    "counts": deep.CellCounts,
    "replay": deep.Replay,
    "optimizer": torch.optim.Adam,
}
_REFIT = {"reset": "olq_torch.deep.resets:refit_heads"}  # it is gone, so only its name is left
_SMALL = {"hidden": [6], "learning_starts": 20}
_DEEP = [{"name": "olq-deep", **_SMALL}, {"name": "dqn", **_SMALL}]
_BOOT = {"name": "boot-dqn", "members": 2, **_SMALL}
_STOCK = {"name": "lost-sales", "lead_time": 2}
EXPERIMENTS = {
    "pole": {"env": "CartPole-v1", "steps": 61, "envs": 3, "agents": [*_DEEP, _BOOT]},
    "lake": {"env": "FrozenLake-v1", "steps": 60, "agents": [*_DEEP, _BOOT, "olq", "psrl"]},
    "stock": {"env": _STOCK, "steps": 61, "envs": 4, "agents": [*_DEEP, "olq"]},
    "long-stock": {
        "env": _STOCK,
        "steps": 100_000,
        "envs": 16,
        "log_every": 50_000,
        "agents": [spec | {"replay_size": 100} for spec in _DEEP],
    },
    "picture": {"env": "stored:Drift-v0", "steps": 60, "agents": _DEEP},
    "parts": {"env": "CartPole-v1", "steps": 60, "agents": [_DEEP[0] | OWN_PARTS | _REFIT]},
}


class Drift(gymnasium.Env):
    """Random observations, noisy rewards that favour later actions, and episodes of seven steps."""

    action_space = Discrete(3)

    def __init__(self, observation_space=KINDS["board"][0]):
        self.observation_space, self.age = observation_space, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.age = 0
        return draw(self.observation_space, self.np_random), {}

    def step(self, action):
        self.age += 1
        reward = action + self.np_random.normal()
        return draw(self.observation_space, self.np_random), reward, self.age == 7, False, {}


if "Drift-v0" not in gymnasium.registry:
    gymnasium.register("Drift-v0", Drift, disable_env_checker=True)


def draw(space, rng):
    if isinstance(space, Discrete):
        return int(rng.integers(space.n))
    low, high = (np.clip(x.astype(float), -5, 99) for x in (space.low, space.high))
    is_real = space.dtype.kind == "f"
    return (rng.uniform(low, high) if is_real else rng.integers(low, high + 1)).astype(space.dtype)


def values(agent):
    """Its export's values at some observations, or a table's policy."""
    if not hasattr(agent, "export"):
        return agent.policy()[:8].ravel().tolist()
    rng = np.random.default_rng(0)
    seen = np.array([draw(agent.observation_space, rng) for _ in range(4)])
    return agent.export()(torch.tensor(seen)).ravel().tolist()


def described(agent):
    options = plain_options(dict(agent.options))
    return {"steps": agent.steps, "options": options, "values": values(agent)}


def trained_on(agent):
    olq.run(Drift(agent.observation_space), agent, 45, eval_episodes=1)
    return values(agent)
