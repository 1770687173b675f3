"""Small environments, agents and comparisons that several test files use."""

import contextlib
import io
import json
import os
import time
from pathlib import Path

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import olq_torch as olq

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
SUITE = ROOT / "tabular" / "suite"
TAXI = "Taxi-v4" if "Taxi-v4" in gymnasium.registry else "Taxi-v3"  # by the release of Gymnasium
CHILD_ENV = {**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}


@contextlib.contextmanager
def _set_in_torch(setter, value, usual):
    setter(value)
    try:
        yield
    finally:
        setter(usual)


# `meta` holds no numbers, so whatever strays onto that device fails.
TORCH_SETTINGS = {
    "float64": lambda: _set_in_torch(torch.set_default_dtype, torch.float64, torch.float32),
    "device": lambda: _set_in_torch(torch.set_default_device, "meta", None),
    "inference": torch.inference_mode,
    "no_grad": torch.no_grad,
    "autocast": lambda: torch.autocast("cpu"),
}


def agent_for(env, name="olq", seed=0, **options):
    return olq.make_agent(name, env.observation_space, env.action_space, seed, **options)


def small_agent(name, states=3, actions=2, **options):
    return olq.make_agent(name, Discrete(states), Discrete(actions), **options)


def train(env, name="olq", steps=1000, seed=0, **options):
    env = env if hasattr(env, "step") else olq.make_env(env)
    agent = agent_for(env, name, seed, **options)
    return agent, olq.run(env, agent, steps, eval_episodes=5, log_every=max(steps // 4, 1))


def random_mdp(seed, states=5, actions=3, concentration=0.5):
    rng = np.random.default_rng(seed)
    P = rng.dirichlet(np.full(states, concentration), (states, actions))
    return olq.mdp.FiniteMDP.from_arrays(P, rng.random((states, actions)))


def deterministic_mdp(successors, R):
    return olq.mdp.FiniteMDP.from_arrays(np.eye(len(successors))[np.array(successors)], R)


def dense(mdp):
    return mdp.P.toarray().reshape(mdp.states, mdp.actions, mdp.states)


def through_disk(state):
    buffer = io.BytesIO()
    torch.save(state, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


def plain(state):
    """A nested state with lists for tensors, so that == compares it bit for bit."""
    if isinstance(state, dict):
        return {key: plain(value) for key, value in state.items()}
    return state.tolist() if isinstance(state, torch.Tensor) else state


def learned(agent):
    """Its state, less where a deep agent's latest run began."""
    return plain({key: x for key, x in agent.state_dict().items() if key != "schedule"})


def notes_of(result):
    return " ".join(result.notes)


def outcome(folder):
    """All that an experiment found, apart from its speed."""
    runs = json.loads((folder / "summary.json").read_text())["runs"]
    assert runs
    return [run | {"steps_per_second": None} for run in runs], (folder / "curves.csv").read_text()


def logged(folder, clock=False):
    """The scalars in a TensorBoard run; with `clock`, also those that depend on the time."""
    events = EventAccumulator(
        str(folder), size_guidance={"scalars": 0}, purge_orphaned_data=False
    ).Reload()
    tags = [tag for tag in events.Tags()["scalars"] if clock or not tag.startswith("speed/")]
    return {tag: [(e.step, e.value) for e in events.Scalars(tag)] for tag in tags}


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


class Bandit(gymnasium.Env):
    """Random observations; pays 1 for the action `best`. Episodes last five steps."""

    def __init__(
        self, observation_space=None, action_space=None, best=1, nan_at=None, opaque=False
    ):
        self.observation_space = observation_space or Discrete(3)
        self.action_space = action_space or Discrete(2)
        self.best, self.nan_at, self.steps = best, nan_at, 0
        self.engine = object() if opaque else None

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self._observe(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.steps += 1
        reward = np.nan if self.steps == self.nan_at else float(np.array_equal(action, self.best))
        return self._observe(), reward, self.steps % 5 == 0, False, {}

    def _observe(self):
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        return self.observation_space.sample()


if "Bandit-v0" not in gymnasium.registry:
    gymnasium.register("Bandit-v0", Bandit, disable_env_checker=True)
    gymnasium.register("Picture-v0", lambda: Bandit(Box(0, 255, (5, 5, 3), np.uint8)))


class Recorder:
    """Always plays action 0, and keeps what it is told. Seed `fail_on` raises."""

    def __init__(self, observation_space, action_space, seed=0, fail_on=None):
        self.seen, self.fails = [], seed == fail_on

    def act(self, observation, greedy=False):
        return 0

    def update(self, *transition):
        self.seen.append(transition)
        if self.fails and len(self.seen) == 50:
            raise RuntimeError("out of luck")

    def state_dict(self):
        return {}

    def load_state_dict(self, state):
        pass


class Scripted(Recorder):
    """Plays `choose(state, steps of the episode so far)`, in one environment."""

    def __init__(self, choose):
        super().__init__(None, None)
        self.choose, self.age = choose, 0

    def act(self, observation, greedy=False):
        return int(self.choose(observation, self.age))

    def update(self, *transition):
        super().update(*transition)
        self.age = 0 if any(transition[4:]) else self.age + 1


class Hoarder(Recorder):
    def state_dict(self):
        return {"table": np.zeros(3)}
