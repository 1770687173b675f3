"""Logging a number of your own, and stopping early. From the checkout:

python -m deep.early_stopping
tensorboard --logdir runs/early-stopping
"""

from typing import Any

import olq_torch as olq

GOOD_ENOUGH = 100
STEPS = 50_000


def watch(agent: Any, row: dict[str, float]) -> bool:
    """Called at each logged point. What it adds to `row` is logged, and True ends the run."""
    row["head_norm"] = agent.network.weight.norm().item()
    return row.get("eval_return", 0) >= GOOD_ENOUGH


def main(log_dir: str = "runs/early-stopping") -> None:
    env = olq.make_env("CartPole-v1")
    spaces = env.observation_space, env.action_space
    agent = olq.make_agent("olq-deep", *spaces, compiled=False)  # it stops too soon to repay that
    result = olq.run(
        env,
        agent,
        STEPS,
        callback=watch,
        log_every=250,
        eval_every=500,
        eval_episodes=3,
        log_dir=log_dir,
    )
    print(f"Stopped after {result.steps:,} steps, with a return of {result.eval_return:.0f}.")
    assert result.steps < STEPS
    assert result.eval_return >= GOOD_ENOUGH
    assert result.curves["head_norm"][-1] > 0


if __name__ == "__main__":
    main()
