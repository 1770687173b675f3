"""Steps a second on a CUDA device, by the clock, beside one core and beside a peer on the card.

python -m deep.benchmarks.gpu [queue] [frames]
"""

import time
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Discrete

import olq_torch as olq
from deep.benchmarks.results import command_line

COPIES, POINTS = 4096, 5
FRAME, FRAME_COPIES, FRAME_STEPS = (4, 84, 84), 8, 4096
AS_THE_PEER = {"batch_size": 32, "train_every": 4, "learning_starts": 256, "replay_size": 20_000}


class Frames(gymnasium.Env):
    """Noise in the shape of stacked Atari frames. It takes next to no time."""

    observation_space, action_space = Box(0, 255, FRAME, np.uint8), Discrete(6)

    def __init__(self) -> None:
        self.frames = np.random.default_rng(0).integers(256, size=(64, *FRAME), dtype=np.uint8)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.age = 0
        return self.frames[0], {}

    def step(self, action: int) -> Any:
        self.age += 1
        return self.frames[self.age % 64], float(action == self.age % 6), self.age == 500, False, {}


def speed(env: Any, steps: int, between: int, **options: Any) -> float:
    """The median over the first stretches of a run of `steps`, but for the one that compiles."""
    spaces, times = (env.single_observation_space, env.single_action_space), []
    agent = olq.make_agent("olq-deep", *spaces, **options)

    def note_time(*_: Any) -> bool:  # logging a point has waited for the device
        times.append(time.perf_counter())
        return len(times) > POINTS

    briefly = {"eval_steps": 100, "eval_episodes": 1}
    olq.run(env, agent, steps, log_every=between, callback=note_time, **briefly)
    assert agent.uses_compiled_update or options.get("compiled") is False, agent.why_not_compiled
    return between / float(np.median(np.diff(times)))


def queue() -> None:
    for device, steps in (("cuda", 10**8), ("cuda", 10**9), ("cpu", 10**8)):
        form = {"device": device} if device == "cuda" else {}
        env = gymnasium.make_vec("olq/CrissCross-v0", COPIES, **form)
        found = speed(env, steps, (512 if form else 128) * COPIES, device=device)
        print(f"Criss-cross, a run of {steps:.0e} steps, {device}: {found:,.0f}", flush=True)


def frames() -> None:
    from stable_baselines3 import DQN
    from stable_baselines3.common.vec_env import DummyVecEnv

    peer = DQN(
        "CnnPolicy",
        DummyVecEnv([Frames] * FRAME_COPIES),
        buffer_size=AS_THE_PEER["replay_size"],
        learning_starts=AS_THE_PEER["learning_starts"],
        train_freq=1,
        gradient_steps=FRAME_COPIES // AS_THE_PEER["train_every"],
        device="cuda",
    )
    times = []
    for _ in range(POINTS + 1):
        peer.learn(FRAME_STEPS, reset_num_timesteps=False)
        torch.cuda.synchronize()
        times.append(time.perf_counter())
    theirs = FRAME_STEPS / np.median(np.diff(times))
    print(f"Frames, Stable-Baselines3's DQN, cuda: {theirs:,.0f}", flush=True)
    ways = {"cuda": {"device": "cuda"}, "cuda, with its torso": {"device": "cuda", "torso": nature}}
    for label, options in (ways | {"cpu, eager": {"compiled": False}}).items():
        env = gymnasium.vector.SyncVectorEnv([Frames] * FRAME_COPIES)
        found = speed(
            env, 10**6, FRAME_STEPS if "device" in options else 512, **AS_THE_PEER | options
        )
        print(f"Frames, {label}: {found:,.0f}, ratio {found / theirs:.3g}", flush=True)


def nature(shape: tuple[int, ...]) -> torch.nn.Module:
    """The peer's torso, which is larger than the built-in one."""
    from stable_baselines3.common.torch_layers import NatureCNN

    return NatureCNN(Box(0, 255, shape, np.uint8))


if __name__ == "__main__":
    torch.set_num_threads(1)
    for task in command_line(__doc__, ["queue", "frames"]).tasks:
        {"queue": queue, "frames": frames}[task]()
