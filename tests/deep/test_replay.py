"""Replay gives back the steps that it was given, joined as asked, and holds each frame once."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from helpers import Bandit, plain, through_disk, train
from hypothesis import given
from hypothesis import strategies as st

import olq_torch as olq
from olq_torch.deep import Encoder, Experience, Replay


def add(replay, seen, following, rewards, envs, terminated=False, truncated=False):
    zeros, store = torch.zeros(len(envs), dtype=torch.long), replay.encoder.store
    flags = (torch.tensor(np.broadcast_to(x, len(envs)).copy()) for x in (terminated, truncated))
    rewards = torch.tensor(rewards, dtype=torch.float64)
    first, second = (store(seen), zeros, None, zeros, rewards), (store(following), zeros, None)
    replay.reserve(max(envs) + 1)
    replay.count(len(envs))
    return replay.add(Experience(*first, *second, *flags, torch.tensor(envs)))


@given(
    capacity=st.integers(1, 12),
    moves=st.lists(
        st.tuples(st.integers(0, 2), st.integers(0, 5), st.booleans()), min_size=1, max_size=80
    ),
    saved_at=st.integers(0, 80),
)
def test_it_gives_back_the_last_steps_whatever_it_shares(capacity, moves, saved_at):
    encoder = Encoder(Discrete(6))
    replay, unbroken = Replay(encoder, 2, capacity), Replay(encoder, 2, capacity)
    places, expected = [0, 0, 0], {}
    for t, (env, following, ends) in enumerate(moves):
        if t == saved_at:
            state, replay = through_disk(replay.state_dict()), Replay(encoder, 2, capacity)
            replay.load_state_dict(state)
        step = [places[env]], [following], [t], [env], ends
        add(unbroken, *step)
        expected[add(replay, *step).item()] = places[env], following, t
        places[env] = 0 if ends else following
    seen = replay.read(list(expected))
    columns = (column.tolist() for column in (seen.inputs, seen.next_inputs, seen.rewards))
    assert list(zip(*columns, strict=True)) == list(expected.values())
    assert plain(replay.state_dict()) == plain(unbroken.state_dict())


@pytest.mark.parametrize("length", [1, 2, 5])
@pytest.mark.parametrize(("capacity", "loaded"), [(200, 200), (51, 51), (200, 21), (51, 200)])
def test_joined_steps_stay_in_their_environment_and_episode(length, capacity, loaded):
    rng, rounds, envs = np.random.default_rng(length), 40, 3
    rewards = rng.random((rounds, envs))
    endings = rng.choice(4, (rounds, envs), p=[0.7] + [0.1] * 3)
    endings[-1] = 2  # 1 terminates, 2 times out, and after 3 there is an unannounced restart
    starts = np.arange(rounds * envs).reshape(rounds, envs)
    ends = starts + envs + 500 * (endings == 3)
    first, replay = (Replay(Encoder(Discrete(1000)), 2, size) for size in (capacity, loaded))
    for t in range(rounds):
        add(first, starts[t], ends[t], rewards[t], [0, 1, 2], endings[t] == 1, endings[t] == 2)
    replay.load_state_dict(first.state_dict())
    seen = replay.read(replay.newest_rows(999), steps=length, discount=0.5)
    assert seen.inputs.tolist() == starts.ravel()[-min(capacity, loaded) :].tolist()
    for i, (t, env) in enumerate(divmod(x, envs) for x in seen.inputs.tolist()):
        n = min(length, 1 + (endings[t:, env] > 0).argmax())
        total, last = rewards[t : t + n, env] @ 0.5 ** np.arange(n), (t + n - 1, env)
        found = seen.rewards[i].item(), seen.next_inputs[i], seen.discounts[i]
        assert found == (pytest.approx(total), ends[last], 0.5**n * (endings[last] != 1))


def test_it_holds_each_observation_once():
    agent, _ = train(Bandit(Box(0, 1, (8,))), "olq-deep", 50)
    frames = through_disk(agent.state_dict())["replay"]["record_0"]
    assert frames.untyped_storage().nbytes() == 60 * 8 * 4  # ten episodes of five steps
    atari = olq.make_agent("olq-deep", Box(0, 255, (4, 84, 84), np.uint8), Discrete(4))
    assert atari.replay.record_0.nbytes < 3 * 2**30 and atari.replay.capacity == 100_000


def test_a_step_whose_large_observation_was_overwritten_is_never_read():
    replay = Replay(Encoder(Box(0, np.inf, (100,))), 2, 200)
    for t in range(300):  # every step is an episode, so it takes two frames
        add(replay, [np.full(100, t)], [np.full(100, t + 0.5)], [t], [0], terminated=True)
    seen = replay.read(range(200))
    assert (
        seen.inputs[:, 0].tolist()
        == seen.rewards.tolist()
        == (seen.next_inputs[:, 0] - 0.5).tolist()
    )
    assert 100 < len(seen.rewards.unique()) < 200


def test_writing_a_checkpoint_does_not_copy_it():
    agent, _ = train(Bandit(), "olq-deep", 5)
    assert agent.borrowed_state()["replay"]["reward"].data_ptr() == agent.replay.reward.data_ptr()
    assert agent.state_dict()["replay"]["reward"].data_ptr() != agent.replay.reward.data_ptr()
