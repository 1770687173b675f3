"""`olq-deep` per episode, as one loop over its parts, to copy and change. From the checkout:

python -m deep.plain_loop
"""

from typing import Any

import gymnasium
import numpy as np
import torch

import olq_torch as olq
from olq_torch import deep
from olq_torch.deep.encoding.torsos import follow_data
from olq_torch.deep.replay.accumulator import Accumulator

SURVEY, FOLLOWING = 512, 0.05


def train(env: gymnasium.Env, steps: int, o: Any, seed: int = 0) -> deep.QNetwork:
    """`o` has the agent's options."""
    actions = int(env.action_space.n)
    weights_seed, numpy_seed = deep.stream_seeds(seed)
    rng = np.random.default_rng(numpy_seed)

    encoder = deep.Encoder(env.observation_space)
    with deep.seeded(weights_seed):
        torso = deep.make_torso(encoder, o.hidden, o.torso, o.standardise, o.activation)
    network = deep.QNetwork(torso, o.hidden[-1], o.horizon, actions)
    target = deep.FrozenValue(network)  # V̄
    optimizer = torch.optim.Adam(network.parameters(), lr=o.learning_rate, fused=True)
    counts = deep.CellCounts(encoder, actions, o.counter, weights_seed)
    bonuses = deep.Bonuses(o.bonus, o.novelty, ceiling=o.ceiling, fade=o.fade)
    accumulator, scaler = Accumulator(encoder.record, actions), deep.RewardScaler()
    replay = deep.Replay(encoder, actions, o.replay_size, o.rare_share, counts)
    replay.discount, recounted, surveys = o.discount, 0, 0

    def survey() -> deep.Transitions:
        return replay.read(replay.uniform_rows(SURVEY, rng))

    def optimism(seen: deep.Transitions, masks: torch.Tensor) -> deep.Optimism:
        return bonuses.for_targets(counts(seen.next_inputs, seen.next_cells), masks)

    def make_batch(seen: deep.Transitions) -> deep.Batch:
        n = counts(seen.inputs, seen.cells).gather(1, seen.actions[:, None])[:, 0]
        repeats = seen.stayed & o.consistent
        return deep.Batch(
            inputs=seen.inputs,
            next_inputs=seen.next_inputs,
            actions=seen.actions,
            rewards=scaler(seen.rewards) + bonuses.for_reward(n),
            carry=seen.discounts,
            optimism=optimism(seen, deep.repeat_if_stayed(seen.next_masks, seen.actions, repeats)),
            step_sizes=torch.full_like(n, o.head_step),
            gap_shares=o.widen_gaps * ~repeats,
        )

    observation, _ = env.reset(seed=seed)
    for step in range(1, steps + 1):
        # Act greedily on one head, picked at random, with novelty added. Ties are broken at random.
        record = encoder.store([observation])
        inputs, cell = encoder.inputs(record), counts.cells([observation], record)
        head_draw, *tie_draws = rng.random(1 + actions)
        q = network(inputs)[int(head_draw * o.horizon), :, 0]
        scores = bonuses.for_acting(q, counts(inputs, torch.tensor(cell))[0])
        action = int(np.argmax((scores == scores.max()).numpy() + tie_draws))
        following, reward, terminated, truncated, _ = env.step(action)

        # Store the step, and count it.
        next_record = encoder.store([following])
        experience = deep.Experience(
            record=record,
            cell=cell,
            action=np.array([action]),
            reward=np.array([float(reward)]),
            next_record=next_record,
            next_cell=counts.cells([following], next_record),
            terminated=np.array([terminated]),
            lane=np.array([0]),
        )
        done = accumulator.push(experience, np.array([truncated]), o.multi_step, o.discount)
        if len(done.lane):
            replay.add_batch(done)
        scaler.see(float(reward))
        bonuses.finds += bool(counts.visit(cell, experience.action)[0] and reward > 0)
        observation = env.reset()[0] if terminated or truncated else following
        if step < o.learning_starts:
            continue

        # Judge the scales, when due. Sweep the heads from H down to 1, and step the optimiser.
        if scaler.is_stale:
            scaler.fit(replay, per_episode=True)
        if step % o.train_every == 0:
            if counts.is_fitted and step >= 2 * recounted:
                recounted = step
                counts.counter.fit(replay.records(replay.uniform_rows(4 * SURVEY, rng)))
                replay.recount(counts, len(replay))
            if o.standardise and not surveys:
                surveys, inputs = 1, survey().inputs
                follow_data(torso, inputs, share=1)
                follow_data(target.network.torso, inputs, share=1)
            batch = make_batch(replay.sample(o.batch_size, rng))
            deep.train_step(network, target, optimizer, batch)

        # End the epoch: V̄ takes the heads' values, and is projected and capped.
        if step % o.first_epoch == 0:
            seen = survey()
            target.refresh(network, seen.next_inputs, optimism(seen, seen.next_masks), o.span)
            if o.cap_values:
                target.cap(scaler.best, o.discount)
            scaler.fit(replay, per_episode=True)
            if o.standardise:
                surveys += 1
                follow_data(torso, survey().inputs, share=max(FOLLOWING, 1 / surveys))
    return network


def lake_as_an_image() -> gymnasium.Env:
    cells, space = np.eye(16, dtype=np.uint8) * 255, gymnasium.spaces.Box(0, 255, (4, 4, 1), "u1")
    env = olq.make_env("FrozenLake-v1")
    return gymnasium.wrappers.TransformObservation(env, lambda s: cells[s].reshape(4, 4, 1), space)


def main(steps: int = 130) -> None:
    for env in (olq.make_env("CartPole-v1"), olq.make_env("FrozenLake-v1"), lake_as_an_image()):
        options = {"objective": "per-episode", "compiled": False, "first_epoch": 48}
        options["multi_step"] = 3 if env.spec.id == "CartPole-v1" else 1  # as `olq.run` sets it
        agent = olq.make_agent("olq-deep", env.observation_space, env.action_space, **options)
        network = train(env, steps, agent.options)
        observation, _ = env.reset(seed=0)
        for _ in range(steps):
            action = agent.act(observation)
            following, reward, terminated, truncated, _ = env.step(action)
            agent.update(observation, action, reward, following, terminated, truncated)
            observation = env.reset()[0] if terminated or truncated else following
        torch.testing.assert_close(network.state_dict(), agent.network.state_dict())
        assert network.weight.any()
        print(f"With the preset {agent.options.preset}, the loop has the agent's weights.")


if __name__ == "__main__":
    main()
