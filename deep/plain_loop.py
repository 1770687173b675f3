"""The whole of `olq-deep` as one loop over its parts, to copy and change. From the checkout:

python -m deep.plain_loop
"""

import gymnasium
import numpy as np
import torch

import olq_torch as olq
from olq_torch import deep

HORIZON, HIDDEN, DISCOUNT, HEAD_STEP, SPAN = 8, [64, 64], 0.99, 0.5, 100.0
BATCH, LEARNING_STARTS, EPOCH, SURVEY = 64, 64, 250, 512


def train(env: gymnasium.Env, steps: int, seed: int = 0) -> deep.QNetwork:
    actions = int(env.action_space.n)
    weights_seed, numpy_seed = deep.stream_seeds(seed)
    rng = np.random.default_rng(numpy_seed)

    encoder = deep.Encoder(env.observation_space)
    with deep.seeded(weights_seed):
        network = deep.QNetwork(deep.make_torso(encoder, HIDDEN), HIDDEN[-1], HORIZON, actions)
    target = deep.FrozenValue(network)  # V̄
    optimizer = torch.optim.Adam(network.parameters(), lr=1e-3, fused=True)
    counts = deep.CellCounts(encoder, actions, seed=weights_seed)
    bonuses = deep.Bonuses(bonus=0.01, novelty=1.0)
    replay = deep.Replay(encoder, actions, capacity=100_000)
    scaler = deep.RewardScaler()

    def optimism(seen: deep.Transitions) -> deep.Optimism:
        return bonuses.for_targets(counts(seen.next_inputs, seen.next_cells), seen.next_masks)

    def make_batch(seen: deep.Transitions) -> deep.Batch:
        n = counts(seen.inputs, seen.cells).gather(1, seen.actions[:, None])[:, 0]
        return deep.Batch(
            inputs=seen.inputs,
            next_inputs=seen.next_inputs,
            actions=seen.actions,
            rewards=scaler(seen.rewards) + bonuses.for_reward(n),
            carry=DISCOUNT * ~seen.terminated,
            optimism=optimism(seen),
            step_sizes=torch.full_like(n, HEAD_STEP),
        )

    observation, _ = env.reset(seed=seed)
    for step in range(1, steps + 1):
        # Act greedily on one head, picked at random, with novelty added. Ties are broken at random.
        record = encoder.store([observation])
        inputs, cell = encoder.inputs(record), torch.tensor(counts.cells([observation], record))
        head_draw, *tie_draws = rng.random(1 + actions)
        q = network(inputs)[int(head_draw * HORIZON), :, 0]
        scores = bonuses.for_acting(q, counts(inputs, cell)[0])
        action = int(np.argmax((scores == scores.max()).numpy() + tie_draws))
        following, reward, terminated, truncated, _ = env.step(action)

        # Store the step, and count it.
        next_record = encoder.store([following])
        experience = deep.Experience(
            record=record,
            cell=int(cell),
            action=action,
            reward=float(reward),
            next_record=next_record,
            next_cell=counts.cells([following], next_record)[0],
            terminated=terminated,
        )
        replay.add(experience)
        scaler.see(experience.reward)
        counts.add(inputs, cell, torch.tensor([action]))
        observation = env.reset()[0] if terminated or truncated else following

        # Sweep the heads from H down to 1, then take a step of the optimiser.
        if step >= LEARNING_STARTS:
            if scaler.is_stale:
                scaler.fit(replay, per_episode=True)
            deep.train_step(network, target, optimizer, make_batch(replay.sample(BATCH, rng)))

        # End the epoch: V̄ takes the heads' values, and is projected and capped.
        if step % EPOCH == 0:
            seen = replay.read(replay.uniform_rows(SURVEY, rng))
            target.refresh(network, seen.next_inputs, optimism(seen), SPAN)
            target.cap(scaler.best, DISCOUNT)
            scaler.fit(replay, per_episode=True)
    return network


def main(steps: int = 300) -> None:
    env = olq.make_env("CartPole-v1")
    network = train(env, steps)

    spaces = env.observation_space, env.action_space
    agent = olq.make_agent("olq-deep", *spaces, objective="per-episode", compiled=False)
    observation, _ = env.reset(seed=0)
    for _ in range(steps):
        action = agent.act(observation)
        following, reward, terminated, truncated, _ = env.step(action)
        agent.update(observation, action, reward, following, terminated, truncated)
        observation = env.reset()[0] if terminated or truncated else following
    torch.testing.assert_close(network.state_dict(), agent.network.state_dict(), rtol=0, atol=0)
    print(f"After {steps} steps the loop and olq-deep have the same weights.")


if __name__ == "__main__":
    main()
