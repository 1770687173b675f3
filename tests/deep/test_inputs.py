"""Observations: their structure, their checks, their place in replay, and export."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Text, Tuple
from helpers import Bandit, train
from torch import nn

import olq_torch as olq
from olq_torch.deep import Encoder
from olq_torch.deep.counters import ExactCounter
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
def test_the_network_and_the_export_agree(space):
    options = {"learning_starts": 4, "batch_size": 8, "train_every": 1, "hidden": [8]}
    options["widen_gaps"] = 0  # which the export would undo
    agent, seen = train(Bandit(space), "olq-deep", 8, **options)[0], samples(space)
    module = agent.export()
    assert isinstance(module, torch.fx.GraphModule)
    expected = agent.network(agent.encoder.inputs(agent.encoder.store(seen))).mean(0).T
    torch.testing.assert_close(module(stacked(seen)), expected * agent.reward_scale[1])
    assert module(stacked(seen)).argmax(1).tolist() == agent.act_batch(seen, greedy=True)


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
    assert ExactCounter(encoder)(records).tolist() == list(range(states.size))
    torch.testing.assert_close(ExactCounter(encoder).records(), records)
