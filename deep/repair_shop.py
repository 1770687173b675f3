"""A SimPy model as a Gymnasium environment, in which a step runs from one decision to the next.

Eight machines share one mechanic. Whenever he is free and a machine is down, he chooses between a
slow overhaul and a quick patch, which soon fails again. Run it with `python -m deep.repair_shop`.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import numpy as np
import simpy

import olq_torch as olq

MACHINES, DOWNTIME_COST = 8, 30.0  # for each machine and hour
OVERHAUL, PATCH = 0, 1
HOURS, PRICES, FAILURE_RATES = (3.0, 0.5), (60.0, 25.0), (0.03, 0.25)  # of those two


class RepairShop(gymnasium.Env):
    """The observation is the number of machines that are down, and the number running patched."""

    objective = "per-step"

    def __init__(self) -> None:
        self.observation_space = gymnasium.spaces.Box(0, MACHINES, (2,), np.int64)
        self.action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.shop = simpy.Environment()
        self.down = self.patched = 0
        self.cost = self.counted_to = 0.0
        for _ in range(MACHINES):
            self.shop.process(self._run_machine(OVERHAUL))
        return self._run_to_decision(), {}

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict]:
        began, self.cost = self.shop.now, PRICES[action]
        self.shop.run(self.shop.process(self._repair(action)))
        observation = self._run_to_decision()
        # The reward is the whole cost of the step, not a rate.
        return observation, -self.cost, False, False, {"duration": self.shop.now - began}

    def _run_to_decision(self) -> np.ndarray:
        while not self.down:
            self.shop.step()
        return np.array([self.down, self.patched])

    def _repair(self, kind: int) -> Iterator[simpy.Event]:
        yield self.shop.timeout(self.np_random.exponential(HOURS[kind]))
        self._change(down=-1, patched=int(kind == PATCH))
        self.shop.process(self._run_machine(kind))

    def _run_machine(self, kind: int) -> Iterator[simpy.Event]:
        yield self.shop.timeout(self.np_random.exponential(1 / FAILURE_RATES[kind]))
        self._change(down=1, patched=-int(kind == PATCH))

    def _change(self, down: int, patched: int) -> None:
        self.cost += DOWNTIME_COST * self.down * (self.shop.now - self.counted_to)
        self.counted_to = self.shop.now
        self.down, self.patched = self.down + down, self.patched + patched


def rule(observation: np.ndarray) -> int:
    """Overhaul, unless another machine waits."""
    return PATCH if observation[0] > 1 else OVERHAUL


def exact_cost(policy: Callable[[np.ndarray], Any]) -> float:
    """The long-run cost an hour of a function of the observation, from the shop's Markov chain."""
    counts = [(d, p) for d in range(MACHINES + 1) for p in range(MACHINES + 1 - d)]
    states = [(d, p, kind) for d, p in counts for kind in ((OVERHAUL, PATCH) if d else (None,))]
    rates, costs = np.zeros((len(states), len(states))), np.zeros(len(states))

    def place(d: int, p: int, kind: int | None = None) -> int:  # once free, he decides at once
        return states.index((d, p, int(policy(np.array([d, p]))) if d and kind is None else kind))

    for s, (d, p, kind) in enumerate(states):
        costs[s] = DOWNTIME_COST * d
        if sound := MACHINES - d - p:
            rates[s, place(d + 1, p, kind)] += sound * FAILURE_RATES[OVERHAUL]
        if p:
            rates[s, place(d + 1, p - 1, kind)] += p * FAILURE_RATES[PATCH]
        if d:
            rates[s, place(d - 1, p + (kind == PATCH))] += 1 / HOURS[kind]
            costs[s] += PRICES[kind] / HOURS[kind]
    balance = np.vstack([(rates - np.diag(rates.sum(1))).T, np.ones(len(states))])
    return float(np.linalg.lstsq(balance, np.eye(len(balance))[-1])[0] @ costs)


def train(steps: int) -> None:
    env = RepairShop()
    agent = olq.make_agent("olq-deep", env.observation_space, env.action_space)
    olq.run(env, agent, steps)
    print(olq.evaluate(RepairShop(), agent, steps, against=rule))
    learned = exact_cost(lambda observation: agent.act(observation, greedy=True))
    print(f"Exact cost an hour: {learned:.2f}, and the rule's {exact_cost(rule):.2f}")


def check_intervals(steps: int) -> None:
    """How often they cover the exact figures: for the rule, for overhauls alone, and the gap."""
    costs = exact_cost(rule), exact_cost(lambda _: OVERHAUL)
    truths, counts = (-costs[0], -costs[1], costs[1] - costs[0]), np.zeros((3, 2), int)
    for seed in range(1000, 1200):
        score = olq.evaluate(RepairShop(), rule, steps, seed, against=lambda _: OVERHAUL)
        scores = zip((score, score.against, score.difference), truths, strict=True)
        counts += [(x.has_interval, x.low <= truth <= x.high) for x, truth in scores]
    for truth, (given, covered) in zip(truths, counts, strict=True):
        print(f"{truth:.2f}: of 200 seeds, {given} give an interval; {covered} cover or withhold")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", nargs="?", choices=["train", "intervals"], default="train")
    parser.add_argument("--steps", type=int, default=20_000)
    given = parser.parse_args()
    (train if given.job == "train" else check_intervals)(given.steps)
