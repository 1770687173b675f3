"""MinAtar's `-v0` games: the mean training return in the last tenth of 500,000 steps.

python -m deep.benchmarks.arcade [GAME]...
"""

from typing import Any

import numpy as np
from gymnasium.vector import SyncVectorEnv

import olq_torch as olq
from deep.benchmarks.results import agent_for, command_line, remembered, show

STEPS, ENVS = 500_000, 8  # steps are counted over all the copies of a game
# DQN after 1,000,000 steps, read off the plots of Young and Tian (2019).
PUBLISHED = {"Asterix": 7, "Breakout": 9.2, "Freeway": 48, "Seaquest": 1.0, "SpaceInvaders": 33}


def make_game(game: str, version: int = 0) -> Any:
    return olq.make_env(f"deep.benchmarks.minatar_ids:MinAtar/{game}-v{version}")


def training_returns(game: str, name: str, seed: int, steps: int, **options: Any) -> list[float]:
    """The mean return of the episodes that end in each tenth of the run."""
    envs = SyncVectorEnv([lambda: make_game(game)] * ENVS)
    agent = agent_for(envs.envs[0], name, seed, **options)
    curves = olq.run(envs, agent, steps, log_every=steps // 10, eval_episodes=1).curves
    return np.round(curves["episode_return"], 2).tolist()


if __name__ == "__main__":
    given = command_line(__doc__, PUBLISHED)
    for game in given.tasks:
        scores = (
            remembered(training_returns, game, "olq-deep", seed, STEPS)[-1] for seed in given.seeds
        )
        show(f"{game}, where published DQN has {PUBLISHED[game]}", scores)
