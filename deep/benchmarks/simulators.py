"""Steps of unequal time, real-valued orders, and retraining after a change.

python -m deep.benchmarks.simulators [TASK]... --seeds 1 2
"""

import functools
from typing import Any

import gymnasium

import olq_torch as olq
from deep.benchmarks import serial
from deep.benchmarks.products import Products
from deep.benchmarks.results import agent_for, command_line, remembered, show
from deep.repair_shop import RepairShop, exact_cost, rule

SCORING_SEED = 1000
COPIES = 16


def trained(make_env: Any, seed: int, steps: int, copies: int = 1, **options: Any) -> Any:
    env = make_env() if copies == 1 else gymnasium.vector.SyncVectorEnv([make_env] * copies)
    agent = agent_for(make_env(), "olq-deep", seed, **options)
    olq.run(env, agent, steps, log_every=steps, eval_steps=100, objective="per-step")
    return agent


def score(make_env: Any, policy: Any, steps: int) -> float:
    env = gymnasium.vector.SyncVectorEnv([make_env] * COPIES)
    return olq.evaluate(env, policy, steps=steps, seed=SCORING_SEED, objective="per-step").mean


def repair_shop(seed: int | None, **options: Any) -> float:
    """The exact cost an hour. With no seed, it is the rule's."""
    if seed is None:
        return exact_cost(rule)
    agent = trained(RepairShop, seed, 20_000, **options)
    return exact_cost(lambda observation: agent.act(observation, greedy=True))


def serial_chain(bound: float, seed: int | None, **options: Any) -> float:
    """The profit a period."""
    make_env = functools.partial(serial.EndlessSerial, bound)
    if seed is None:
        return score(make_env, serial.base_stock, 2**15)
    return score(make_env, trained(make_env, seed, 400_000, COPIES, **options), 2**15)


def retraining(steps_before: int, seed: int, **options: Any) -> float:
    """The cost after 15,000 steps with a demand of 8, and `steps_before` with one of 5."""
    before, after = (Products(demands=(mean,)).environment for mean in (5, 8))
    agent = agent_for(before(), "olq-deep", seed, **options)
    for make_env, steps in ((before, steps_before), (after, 15_000)):
        if steps:
            olq.run(make_env(), agent, steps, log_every=steps, eval_steps=100)
    return -score(after, agent, 2**17)


MEASURES: dict[str, tuple[Any, ...]] = {
    "repair-shop": (repair_shop,),
    "serial": (serial_chain, 40.0),
    "serial-loose": (serial_chain, serial.OWN_BOUND),
    "retrained": (retraining, 15_000),
    "retrained-after-long": (retraining, 100_000),
    "from-scratch": (retraining, 0),
}

if __name__ == "__main__":
    given = command_line(__doc__, MEASURES)
    for task in given.tasks:
        show(task, (remembered(*MEASURES[task], seed) for seed in given.seeds))
        if MEASURES[task][0] is not retraining:
            show(f"{task}, the rule", [remembered(*MEASURES[task], None)])
