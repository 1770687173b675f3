"""How often the intervals of `olq.evaluate` cover a known score, and how fast it plays.

python -m tabular.benchmarks.evaluation [queues] [single] [speed]
"""

import functools
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box

import olq_torch as olq
from deep.benchmarks.clinic import Clinic
from deep.benchmarks.problems import exact_cost
from olq_torch.core.random import Purpose, derive_seed
from olq_torch.envs.built_in.criss_cross import CrissCross
from olq_torch.envs.built_in.simulated import Dynamics, Entries
from olq_torch.envs.built_in.vector import SimulatedVectorEnv
from olq_torch.envs.task import describe_task
from olq_torch.mdp.solving.episodic import policy_return
from olq_torch.runner.scoring.long_run import score_pair, score_steps
from olq_torch.runner.scoring.score import Score
from olq_torch.runner.scoring.tally import MOST_BLOCKS
from olq_torch.runner.sources import env_seed

SEEDS = range(1000, 1200)
HEADER = "| System | Steps | Copies | Interval given | Covered or withheld | Flagged | Width |"


class Queue(Dynamics):
    """M/M/1. A step is an arrival or a service, and the mean length is load / (1 − load)."""

    load: float

    def observation_space(self) -> Box:
        return Box(0, np.inf, (1,), np.int64)

    def action_sizes(self) -> list[int]:
        return [1]

    def draw(self, rng: np.random.Generator, size: Any = None) -> Any:
        return rng.random(size) < self.load / (1 + self.load)

    def advance(self, state: Entries, action: Entries, draw: Any) -> tuple[Entries, Any]:
        (length,) = state
        return [length + draw - (1 - draw) * (length > 0)], length


# These rules take one observation, or a batch of them.
def first_action(x: np.ndarray) -> Any:
    return 0 * x[..., 0]


def urgent_first(x: np.ndarray) -> Any:
    return 1 * (x[..., 1] > 0)


def longer_first(x: np.ndarray) -> Any:
    return 1 * (x[..., 1] > x[..., 0])


def blocks_of_each_seed(
    recipe: Dynamics, rule: Callable, steps: int, num_envs: int
) -> list[np.ndarray]:
    """What `olq.evaluate` would see. Playing all seeds side by side is many times faster."""
    length, env = steps // num_envs, SimulatedVectorEnv(recipe, num_envs * len(SEEDS))
    firsts = (env_seed(derive_seed(seed, Purpose.EVALUATION), 0) for seed in SEEDS)
    seen, _ = env.reset(
        seed=[first + env_index for first in firsts for env_index in range(num_envs)]
    )
    size = math.ceil(length / MOST_BLOCKS)
    sums = np.zeros((length // size + 1, env.num_envs))
    for step in range(length):
        seen, rewards, *_ = env.step(rule(seen))
        sums[(step + size - length % size) // size] += rewards
    return np.split(sums[1:] / size, len(SEEDS), axis=1)


def queue_row(name: str, recipe: Dynamics, steps: int, *rules: Callable) -> None:
    """With two rules, it is about their difference."""
    truth = -cost_of(recipe, rules[0]) + sum(cost_of(recipe, rule) for rule in rules[1:])
    for num_envs in (1, 8):
        show(name, steps, num_envs, queue_scores(recipe, steps, num_envs, rules), truth)


def queue_scores(recipe: Dynamics, steps: int, num_envs: int, rules: tuple) -> list[Score]:
    blocks = [blocks_of_each_seed(recipe, rule, steps, num_envs) for rule in rules]
    if len(rules) == 1:
        scores = list(map(score_steps, *blocks))
    else:
        scores = [difference for *_, difference in map(score_pair, *blocks)]
    env = recipe.environment() if num_envs == 1 else SimulatedVectorEnv(recipe, num_envs)
    real = olq.evaluate(env, rules[0], steps, SEEDS[0], against=(*rules, None)[1])
    real, ours = real.difference or real, scores[0]
    assert np.allclose([real.mean, real.low, real.high], [ours.mean, ours.low, ours.high])
    return scores


def cost_of(recipe: Dynamics, rule: Callable) -> float:
    if isinstance(recipe, Queue):
        return recipe.load / (1 - recipe.load) if recipe.load < 1 else math.inf
    return exact_cost(recipe, rule)["cost"]


def show(name: str, steps: int, num_envs: int, scores: list[Score], truth: float) -> None:
    """A width is the median interval's, over that of one which knew the spread between seeds."""
    widths = [x.high - x.low for x in scores if x.has_interval]
    covered = sum(x.low <= truth <= x.high for x in scores)  # a withheld one is the whole line
    flagged = sum(not x.has_settled for x in scores)
    needed = 2 * 1.96 * np.nanstd([x.mean for x in scores])
    width = f"{np.median(widths) / needed:.1f}" if widths and math.isfinite(truth) else "–"
    counts = f"{len(widths)} | {covered} | {flagged}"
    print(f"| {name} | {steps:,} | {num_envs} | {counts} | {width} |", flush=True)


def queues() -> None:
    print(HEADER)
    for load in (0.3, 0.5, 0.8, 0.9, 0.95, 1.0, 1.02, 1.1):
        queue_row(f"M/M/1, load {load}", Queue(load=load), 100_000, first_action)
    queue_row("M/M/1, load 0.8", Queue(load=0.8), 20_000, first_action)
    for name, rate in (("medium", 0.6), ("heavy", 0.9)):
        queue_row(f"Criss-cross, {name}", CrissCross(arrival_rate=rate), 100_000, first_action)
    queue_row("The clinic", Clinic(), 100_000, urgent_first)
    for steps in (25_000, 100_000):
        queue_row("The clinic, one rule less another", Clinic(), steps, urgent_first, longer_first)


def single_environments() -> None:
    print(HEADER)
    play = functools.partial(olq.evaluate, Queue(load=0.5).environment, lambda _: 0, 5000)
    show("M/M/1, load 0.5", 5000, 1, list(map(play, SEEDS)), -1)
    lake = olq.make_env("FrozenLake-v1")
    task = describe_task(lake)
    for name, actions in (("well", task.optimum.gaps.argmin(axis=1)), ("badly", np.full(16, 2))):
        play = functools.partial(olq.evaluate, lake, actions.tolist().__getitem__, 4000)
        truth, _ = policy_return(task.model, actions, task.time_limit)
        show(f"FrozenLake, played {name} ({truth:.2f})", 4000, 1, list(map(play, SEEDS)), truth)


def bare_loop(env: Any, module: torch.nn.Module, steps: int) -> None:
    seen, _ = env.reset(seed=0)
    with torch.no_grad():
        for _ in range(steps // env.num_envs):
            seen, *_ = env.step(module(torch.from_numpy(seen)).argmax(1).numpy())


def seconds(function: Callable, *arguments: Any) -> float:
    began = time.process_time()
    function(*arguments)
    return time.process_time() - began


def speed() -> None:
    """The two take turns, and a figure is the median of five turns."""
    torch.set_num_threads(1)
    print("| Environment | Copies | Steps a second | Share of the bare loop's speed |")
    for name in ("olq/CrissCross-v0", "CartPole-v1"):
        for copies, rounds in ((16, 1000), (256, 500), (4096, 64)):
            env, steps = gymnasium.make_vec(name, copies, "vector_entry_point"), copies * rounds
            spaces = env.single_observation_space, env.single_action_space
            job = env, olq.make_agent("olq-deep", *spaces).export(), steps
            turns = [(seconds(bare_loop, *job), seconds(olq.evaluate, *job)) for _ in range(5)]
            bare, ours = np.transpose(turns)
            figures = f"{steps / np.median(ours):,.0f} | {np.median(bare / ours):.2f}"
            print(f"| {name} | {copies:,} | {figures} |", flush=True)


if __name__ == "__main__":
    parts = {"queues": queues, "single": single_environments, "speed": speed}
    for part in sys.argv[1:] or parts:
        parts[part]()
