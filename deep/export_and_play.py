"""Training, exporting and playing. From the checkout: python -m deep.export_and_play"""

from pathlib import Path

import gymnasium
import torch

import olq_torch as olq


def play(path: Path, seed: int) -> list[int]:
    """The actions of one episode. This needs torch and Gymnasium, but not olq_torch."""
    policy, env = torch.export.load(path).module(), gymnasium.make("MountainCar-v0")
    observation, actions, ended = env.reset(seed=seed)[0], [], False
    while not ended:
        actions.append(int(policy(torch.tensor(observation)[None]).argmax()))
        observation, _, terminated, truncated, _ = env.step(actions[-1])
        ended = terminated or truncated
    return actions


def main(steps: int = 30_000, folder: Path = Path("runs/export")) -> None:
    env = olq.make_env("MountainCar-v0")
    agent = olq.make_agent("olq-deep", env.observation_space, env.action_space)
    olq.run(env, agent, steps, eval_episodes=1)
    olq.save_agent(agent, folder / "agent.pt")  # everything, to train further

    module = olq.load_agent(folder / "agent.pt").export()  # the greedy policy alone
    any_batch = [{0: torch.export.Dim("batch")}]
    program = torch.export.export(module, (torch.zeros(2, 2),), dynamic_shapes=any_batch)
    torch.export.save(program, folder / "policy.pt2")

    actions = play(folder / "policy.pt2", seed=1)
    print(f"The exported policy's episode lasts {len(actions)} steps.")
    observation = env.reset(seed=1)[0]
    for action in actions:
        assert action == agent.act(observation, greedy=True)
        observation = env.step(action)[0]


if __name__ == "__main__":
    main()
