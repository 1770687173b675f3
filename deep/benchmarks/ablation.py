"""What each mechanism is worth, on a task whose preset has it.

python -m deep.benchmarks.ablation [TASK]... --seeds 1 2
"""

import math
from collections.abc import Callable
from typing import Any

from gymnasium.wrappers import TimeLimit

import olq_torch as olq
from deep.benchmarks import arcade, grid_worlds
from deep.benchmarks.control import control_return
from deep.benchmarks.deep_sea import episodes_to_solve
from deep.benchmarks.problems import Problem
from deep.benchmarks.queue_tasks import TASKS
from deep.benchmarks.queues import agent_result, excess
from deep.benchmarks.results import agent_for, command_line, remembered, show
from olq_torch.deep.options import DeepOptions
from olq_torch.deep.presets import for_length
from tabular.benchmarks import episodes

AGENT, QUEUE, USUAL = "olq-deep", TASKS["balanced-medium"], DeepOptions()
Variants = dict[str, dict[str, Any]]


def of_the_paper(epoch: int) -> Variants:
    """H heads carry values (H + 1)/2 steps in an epoch, so one head gets so many more epochs."""
    return {
        "one head": {"horizon": 1, "first_epoch": round(2 * epoch / (USUAL.horizon + 1))},
        "joint update": {"update": "joint"},
        "hard reset": {"reset": "hard"},
        "no counts": {"bonus": 0, "novelty": 0, "acting_bonus": 0, "rare_share": 0},
    }


def sea(seed: int, **options: Any) -> float:
    return remembered(episodes_to_solve, 30, AGENT, seed, **options)


def corridor(seed: int, **options: Any) -> float:
    """The greedy return, where staying pays 50 and the far end 76."""
    env = TimeLimit(olq.make_env(episodes.corridor(12)), 50)
    agent = agent_for(env, AGENT, seed, **options)
    return olq.run(env, agent, 5000, objective="per-episode", log_every=5000).eval_return


def queue(seed: int, task: Problem = QUEUE, **options: Any) -> float:
    return excess(task, remembered(agent_result, task, AGENT, seed, **options)["cost"])


def scaled_queue(seed: int, **options: Any) -> float:
    """The same queue, whose lengths come as small shares of a loose bound."""
    return queue(seed, TASKS["balanced-medium-scaled"], **options)


def products(seed: int, **options: Any) -> float:
    return queue(seed, TASKS["five-products"], **options)


def pole(seed: int, **options: Any) -> float:
    return remembered(control_return, "CartPole-v1", AGENT, seed, **options)


def car(seed: int, **options: Any) -> float:
    try:
        return remembered(control_return, "MountainCar-v0", AGENT, seed, **options)
    except olq.DivergenceError:
        return -math.inf


def unlock(seed: int, **options: Any) -> float:
    steps = grid_worlds.STEPS["Unlock"]
    return remembered(grid_worlds.grid_return, "Unlock", AGENT, seed, steps, **options)


def breakout(seed: int, **options: Any) -> float:
    returns = remembered(arcade.training_returns, "Breakout", AGENT, seed, arcade.STEPS, **options)
    return returns[-1]


MEASURES: dict[Callable[..., float], Variants] = {
    sea: of_the_paper(USUAL.first_epoch) | {"uniform replay": {"rare_share": 0}},
    corridor: {"a fixed ceiling": {"hope_factor": 0}},
    queue: of_the_paper(for_length(QUEUE.steps)["first_epoch"])
    | {"greedy play": {"temperature": 0}, "inputs as they come": {"standardise": False}},
    scaled_queue: {"inputs as they come": {"standardise": False}},
    products: {"sharp corners": {"activation": "relu"}},
    pole: {"targets of one step": {"multi_step": 1}, "no cap on values": {"cap_values": False}},
    car: {"no cap on values": {"cap_values": False}},
    unlock: {"the plain operator": {"consistent": False}},
    breakout: {"plain gaps": {"widen_gaps": 0}, "no fading": {"fade": None}},
}

if __name__ == "__main__":
    given = command_line(__doc__, [measure.__name__ for measure in MEASURES])
    for measure in [x for x in MEASURES if x.__name__ in given.tasks]:
        for label, options in ({"default": {}} | MEASURES[measure]).items():
            show(f"{measure.__name__}, {label}", (measure(s, **options) for s in given.seeds))
