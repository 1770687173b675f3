"""Observations: their structure, their checks, their place in replay, and export."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Text, Tuple
from helpers import Bandit, agent_for, plain, through_disk, train
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import olq_torch as olq
from olq_torch.deep import Encoder, Experience, Replay
from olq_torch.deep.counts.counters import ExactCounter
from olq_torch.deep.encoding import tensors_in
from olq_torch.envs.rules import Step
from olq_torch.envs.spaces import Indexer


class Mission(spaces.Space):
    """Like MiniGrid's: text that Gymnasium cannot flatten."""

    def __init__(self):
        super().__init__(dtype=str)

    def sample(self, mask=None):
        return "go to the door"


def image(*shape, high=255):
    return Box(0, high, shape, np.uint8)


GRID_WORLD = Dict(direction=Discrete(4), image=image(7, 7, 3), mission=Mission())
SPACES = {
    "index": Discrete(5, start=-2),
    "scalar": Box(-3, 3, ()),
    "matrix": Box(0, 50, (2, 3)),
    "categories": MultiDiscrete([[2, 3], [4, 2]], start=[[1, 0], [0, -1]]),
    "bits": MultiBinary([2, 3]),
    "board": Box(0, 1, (6, 6, 4), bool),
    "codes": image(5, 6, 2, high=20),
    "stack": image(2, 18, 18, 3),
    "grid world": GRID_WORLD,
    "nested": Tuple([Text(3), Dict(a=Box(-1, 1, (3, 5, 5)), b=Discrete(2)), Box(0, 9, (2,), int)]),
}


def samples(space, size=4):
    space.seed(0)
    return [space.sample() for _ in range(size)]


def stacked(observations):
    first = observations[0]
    if isinstance(first, dict):
        return {k: stacked([x[k] for x in observations]) for k in first if k != "mission"}
    if isinstance(first, tuple):
        return tuple(stacked(column) for column in zip(*observations, strict=True))
    return None if isinstance(first, str) else torch.tensor(np.array(observations))


@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
def test_both_paths_and_the_export_agree(space, tmp_path):
    options = {"learning_starts": 4, "batch_size": 8, "train_every": 1, "hidden": [8]}
    options["widen_gaps"] = 0  # which the export would undo
    fast, _ = train(Bandit(space), "olq-deep", 8, **options)
    slow = agent_for(Bandit(space), "olq-deep", compiled=False, **options)
    slow.load_state_dict(through_disk(fast.state_dict()))
    seen = samples(space)
    for agent in (fast, slow):
        for observation in seen:
            agent.update(observation, 0, 1.0, seen[0])
    assert fast.uses_compiled_update
    torch.testing.assert_close(
        fast.network.state_dict(), slow.network.state_dict(), atol=1e-4, rtol=1e-4
    )
    module = fast.export()
    assert isinstance(module, torch.fx.GraphModule)
    expected = fast.network(fast.encoder.inputs(fast.encoder.store(seen))).mean(0).T
    torch.testing.assert_close(module(stacked(seen)), expected * fast.reward_scale[1])
    assert module(stacked(seen)).argmax(1).tolist() == fast.act_batch(seen, greedy=True)


def test_an_export_runs_without_the_library(tmp_path):
    agent, _ = train(Bandit(GRID_WORLD), "olq-deep", 10, learning_starts=1, train_every=2)
    module, batch = agent.export(), stacked(samples(GRID_WORLD))
    torch.testing.assert_close(torch.export.export(module, (batch,)).module()(batch), module(batch))
    torch.save((module, batch, module(batch)), tmp_path / "all.pt")
    program = (
        "import sys, torch; sys.modules['olq_torch'] = None;"
        "module, batch, values = torch.load('all.pt', weights_only=False);"
        "assert torch.allclose(module(batch), values) and values.abs().max() > 0"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


def test_a_dict_keeps_its_structure_and_text_is_left_out_with_a_note():
    agent, result = train(Bandit(GRID_WORLD), "olq-deep", 5)
    assert agent.encoder.input_shape == {"direction": (4,), "image": (3, 7, 7)}
    assert any(isinstance(module, nn.Conv2d) for module in agent.network.modules())
    assert any("['mission']" in note for note in result.notes)


def test_a_torso_written_for_flat_inputs_still_gets_them():
    space = Dict(a=Discrete(2), b=image(4, 4, 2))
    agent, _ = train(Bandit(space), "olq-deep", 70, torso=lambda shape: nn.Linear(shape[0], 4))
    assert agent.encoder.input_shape == (34,)


@pytest.mark.parametrize(
    ("shape", "channels", "expected"),
    [
        ((4, 84, 84), "auto", (4, 84, 84)),
        ((84, 84, 4), "auto", (4, 84, 84)),
        ((84, 84), "auto", (1, 84, 84)),
        ((4, 60, 80, 3), "auto", (12, 60, 80)),
        ((4, 3, 60, 80), "auto", (12, 60, 80)),
        ((7, 7, 20), "auto", (20, 7, 7)),
        ((20, 7, 7), "auto", (20, 7, 7)),
        ((6, 5, 4), "first", (6, 5, 4)),
        ((4, 5, 6), "last", (6, 4, 5)),
    ],
)
def test_channels_and_frame_stacks(shape, channels, expected):
    assert Encoder(image(*shape), channels).input_shape == expected


def test_stacked_frames_keep_their_pixels_in_place():
    frames = np.zeros((2, 5, 6, 3), np.uint8)
    frames[1, 4, 2, 0] = 255
    assert Encoder(image(2, 5, 6, 3))(torch.tensor(frames[None])).nonzero().tolist() == [
        [0, 3, 4, 2]
    ]


@pytest.mark.parametrize(
    ("space", "value"),
    [
        (Discrete(3), 3),
        (Discrete(3), 0.5),
        (Discrete(3), "a"),
        (MultiDiscrete([2, 2]), [0, -1]),
        (MultiBinary(2), [0, 2]),
        (Box(0, 1, (2,)), [0, 1e300]),
        (Box(0, 1, (2,)), [0]),
        (image(2), [0, 300]),
        (image(2), [0, 0.5]),
        (image(5, 5, 3), np.zeros((3, 5, 5), np.uint8)),
        (Dict(a=Discrete(2)), {"b": 0}),
        (Tuple([Discrete(2), Discrete(2)]), (0, 2)),
    ],
)
def test_a_value_outside_its_space_is_refused_and_nothing_is_learned(space, value):
    agent = olq.make_agent("olq-deep", space, Discrete(2))
    with pytest.raises(olq.InputError, match="observation"):
        agent.act(value)
    with pytest.raises(olq.InputError, match="observation"):
        agent.update(samples(space)[0], 0, 0.0, value)
    assert agent.steps == len(agent.replay) == 0


@pytest.mark.parametrize("name", ["olq-deep", "dqn", "boot-dqn"])
@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_a_number_outside_its_box_gets_one_note_unless_it_is_to_be_refused(name, dtype):
    space = Box(0, 2, (2,), dtype)
    agent = olq.make_agent(name, space, Discrete(1))
    agent.act([0, 2])
    assert agent.notes == []
    assert agent.act([0, 5]) == agent.act([7, 0]) == 0
    assert ["held 5" in note for note in agent.notes] == [True]
    with pytest.raises(olq.InputError, match="check_bounds"):
        olq.make_agent(name, space, Discrete(1), check_bounds=True).act([0, 5])


def test_exact_cells_are_the_tabular_agents_states():
    space = Dict(b=MultiDiscrete([2, 3], start=[1, -1]), a=Box(-1, 1, (2,), int), c=MultiBinary(1))
    encoder, states = Encoder(space), Indexer(space)
    records = encoder.store([states.element(s) for s in range(states.size)])
    assert ExactCounter(encoder).cells(records).tolist() == list(range(states.size))
    assert ExactCounter(encoder).all_records().tobytes() == records.tobytes()
    for array, tensor in zip(
        *map(tensors_in, (encoder.arrays(records), encoder.inputs(records))), strict=True
    ):
        assert np.array_equal(array, tensor)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    capacity=st.integers(1, 12),
    moves=st.lists(st.tuples(st.integers(0, 2), st.integers(0, 5), st.booleans()), max_size=40),
    saved_at=st.integers(0, 40),
)
def test_replay_gives_back_the_last_steps_whatever_it_shares(capacity, moves, saved_at):
    encoder = Encoder(Discrete(6))
    replay, unbroken = Replay(encoder, 2, capacity), Replay(encoder, 2, capacity)
    places, expected = [0, 0, 0], {}
    for t, (lane, following, ends) in enumerate(moves):
        if t == saved_at:
            state, replay = through_disk(replay.state_dict()), Replay(encoder, 2, capacity)
            replay.load_state_dict(state)
        records = encoder.store([places[lane], following])
        step = Experience(records[:1], 0, 0, t, records[1:], 0, ends, lane=lane)
        unbroken.add(step)
        expected[replay.add(step)] = places[lane], following, t
        places[lane] = 0 if ends else following
    seen = replay.read(np.array(list(expected), int))
    columns = (column.tolist() for column in (seen.inputs, seen.next_inputs, seen.rewards))
    assert list(zip(*columns, strict=True)) == list(expected.values())
    assert plain(replay.state_dict()) == plain(unbroken.state_dict())


def test_replay_holds_each_observation_once():
    agent, _ = train(Bandit(Box(0, 1, (8,))), "olq-deep", 50, multi_step=1)
    assert len(agent.state_dict()["replay"]["observation"]) == 60  # ten episodes of five steps
    olq.make_agent("olq-deep", image(4, 84, 84), Discrete(4), replay_size=100_000)


@pytest.mark.parametrize("name", ["olq-deep", "dqn"])
@pytest.mark.parametrize("capacity", [5, 1000])
def test_steps_taken_in_as_a_batch_do_what_they_would_one_by_one(name, capacity):
    rng, steps, places = np.random.default_rng(0), [], [0, 0, 0]
    for t in range(120):
        lane, following, ends = t % 3, int(rng.integers(6)), bool(rng.random() < 0.1)
        reward, mask = rng.normal() * (1 + 9 * (t > 70)), np.array([True, t % 4 > 0])
        steps.append(Step(places[lane], t % 2, reward, following, ends, False, mask, lane))
        places[lane] = 0 if ends else following
    options = {"replay_size": capacity, "train_every": 16, "learning_starts": 10}
    options["first_epoch" if name == "olq-deep" else "target_every"] = 25
    batched, single = (olq.make_agent(name, Discrete(6), Discrete(2), **options) for _ in range(2))
    for start in range(0, 120, 24):
        batched.update_batch(steps[start : start + 24])
    for step in steps:
        single.update_batch([step])
    assert plain(batched.state_dict()) == plain(single.state_dict())
