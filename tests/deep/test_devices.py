"""Acting, observing and learning are three graphs that stay on the agent's device."""

import copy
import math

import gymnasium
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from helpers import Bandit, agent_for, notes_of, plain
from torch import nn
from torch._inductor import compile_fx
from torch.fx.experimental.proxy_tensor import make_fx

import olq_torch as olq
from deep.double_q import double_q_targets
from deep.dueling_head import Dueling
from deep.own_loss import expectile_loss
from olq_torch.deep import compiling
from olq_torch.deep.backend import ShareRepeats
from olq_torch.envs.task import describe_task
from olq_torch.runner.evaluation import Evaluator
from olq_torch.runner.options import RunOptions
from olq_torch.runner.player import Player
from olq_torch.runner.session import Session
from olq_torch.runner.sources import VectorSource

NUMBERS, BOARD = Box(-1, 1, (3,)), Box(0, 5, (4, 4, 2), "uint8")
QUICK = {"learning_starts": 4, "batch_size": 8, "hidden": [8], "train_every": 2}
OWN = {
    "olq-deep": {"horizon": 2, "first_epoch": 6},
    "dqn": {"target_every": 6},
    "boot-dqn": {"members": 2},
}
BRIEFLY = {"eval_episodes": 1, "eval_steps": 4, "log_every": 1000}
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no CUDA device.")


def made(env, name="olq-deep", **options):
    spaces = olq.envs.layers.single_spaces(env)
    return olq.make_agent(name, *spaces, **QUICK | OWN[name] | options)


def queues(device, copies=4):
    return gymnasium.make_vec("olq/Reentrant-v0", copies, device=device)


def assert_learn_alike(first, second, atol=1e-4):
    states = (x.network.state_dict() for x in (first, second))
    torch.testing.assert_close(*states, atol=atol, rtol=1e-3, check_device=False)


@pytest.fixture
def traced(monkeypatch):
    """The graphs that `fullgraph=True` captures, run as they are: making C++ of them is slow."""
    graphs = []
    monkeypatch.setattr(
        compile_fx, "compile_fx", lambda graph, *_, **__: graphs.append(graph) or graph
    )
    compiling._compiled.cache_clear()
    yield graphs
    compiling._compiled.cache_clear()


@pytest.mark.parametrize("name", OWN)
@pytest.mark.parametrize("compiled", [False, True])
def test_the_host_reads_nothing_between_logged_points(name, compiled, traced, monkeypatch):
    """The `meta` device has no numbers, so any read fails."""
    env = queues("meta")
    agent = made(env, name, device="meta", compiled=compiled)
    # Before training, a run tries its evaluation, which does bring the observations to the host.
    monkeypatch.setattr(VectorSource, "_arrive", lambda *_: None)
    monkeypatch.setattr(Evaluator, "rehearse", lambda *_: None)
    session = Session(Player(agent), [env], describe_task(env), RunOptions(steps=400), seed=0)
    session.driver.advance(12)
    assert agent.steps == len(agent.replay) == 12
    graphs = 4 if name == "olq-deep" else 3  # off the CPU, renewing V̄ is one too
    assert (agent.uses_compiled_update, len(traced)) == (compiled, graphs * compiled)
    assert agent.epoch > 1 or name == "boot-dqn"
    with pytest.raises(NotImplementedError, match="meta"):
        session.measure()


@pytest.mark.parametrize(
    ("space", "options"),
    [
        (NUMBERS, {"multi_step": 3, "cap_values": True}),
        (Discrete(5), {"reset": "hard"}),
        (Discrete(5), {"targets": double_q_targets}),
        (BOARD, {"widen_gaps": 0.5}),
        (Dict(a=MultiDiscrete([9, 9]), b=NUMBERS), {"network": Dueling, "loss": expectile_loss}),
    ],
)
def test_nor_does_any_preset_or_part(space, options):
    agent = made(Bandit(space), device="meta", objective="per-episode", **options)
    seen = agent.encoder.blank(4)
    seen = (
        olq.envs.batches.Nested(dict(zip(space, seen, strict=True))) if len(seen) > 1 else seen[0]
    )
    flags, env_indices = torch.zeros(4, dtype=torch.bool, device="meta"), torch.arange(4).numpy()
    for _ in range(3):
        actions = agent.act_vector(seen, None, env_indices)
        steps = olq.envs.rules.Steps(
            seen, actions, flags.float(), seen, flags, flags, None, env_indices, flags
        )
        agent.update_vector(steps)
    assert agent.epoch > 2


def test_the_compiled_agent_learns_what_the_eager_one_does():
    """The one test that makes C++. Parts of the user's own go into the graphs."""
    parts = {
        "torso": lambda shape: nn.Sequential(nn.Linear(3, 8), nn.Tanh()),
        "loss": expectile_loss,
    }
    parts |= {"targets": double_q_targets, "learning_rate": 1e-3}
    agents = [made(Bandit(NUMBERS), compiled=x, **parts) for x in (True, False)]
    results = [olq.run(Bandit(NUMBERS), agent, 30, **BRIEFLY) for agent in agents]
    assert [agent.why_not_compiled for agent in agents] == ["", "the option `compiled` is false"]
    assert results[0].total_reward == results[1].total_reward
    assert_learn_alike(*agents)


def test_a_change_at_a_logged_point_reaches_the_graphs(traced):
    def change(agent, row):
        if row["step"] == 10:
            agent.network.torso.register_forward_hook(lambda module, x, y: 2 * y)
            agent.optimizer.param_groups[0].update(lr=0.03, weight_decay=1.0)
            agent.loss = lambda q, targets: (q - targets).abs()

    agents = [made(Bandit(BOARD), compiled=x) for x in (True, False, False)]
    for agent, callback in zip(agents, (change, change, None), strict=True):
        olq.run(Bandit(BOARD), agent, 20, callback=callback, **BRIEFLY | {"log_every": 10})
    assert agents[0].uses_compiled_update
    assert_learn_alike(*agents[:2])
    with pytest.raises(AssertionError):
        assert_learn_alike(*agents[1:])
    copied = copy.deepcopy(agents[0])
    assert plain(copied.state_dict()) == plain(agents[0].state_dict())


def test_a_part_that_cannot_be_compiled_runs_eagerly_and_one_with_side_effects_has_them(traced):
    class Summing(nn.Linear):
        total = torch.zeros(())

        def forward(self, x):
            self.total = self.total + 1
            return super().forward(x)

    def branching(q, targets):
        return (q - targets) ** 2 if q.sum() > -1e9 else q

    parts = {"loss": branching, "torso": lambda shape: Summing(3, 8)}
    agents = [made(Bandit(NUMBERS), compiled=x, **parts) for x in (True, False)]
    results = [olq.run(Bandit(NUMBERS), agent, 40, **BRIEFLY) for agent in agents]
    assert "ran eagerly" in notes_of(results[0]) and "branching" in agents[0].why_not_compiled
    assert agents[0].network.torso.total == agents[1].network.torso.total
    assert_learn_alike(*agents)


def test_a_part_that_draws_at_random_gets_the_same_numbers_in_a_graph(traced):
    class Noisy(nn.Linear):
        def forward(self, x):
            return super().forward(x + torch.randn_like(x))

    agents = [
        made(Bandit(NUMBERS), compiled=x, torso=lambda shape: Noisy(3, 8)) for x in (True, False)
    ]
    for agent in agents:
        session = Session(
            Player(agent), [env := Bandit(NUMBERS)], describe_task(env), RunOptions(steps=40), 0
        )
        stream = torch.get_rng_state()
        with agent.undisturbed():
            session.driver.advance(40)
        assert stream.equal(torch.get_rng_state())
    assert agents[0].uses_compiled_update
    assert_learn_alike(*agents)


def test_repeated_values_are_shared_but_not_draws_nor_across_a_write():
    def function(x):
        twice, noise = x.sin() + x.sin(), torch.rand_like(x) - torch.rand_like(x)
        x.add_(1)
        return twice, noise, x.sin()

    module = make_fx(function)(torch.zeros(3))
    ShareRepeats()(module.graph)
    module.recompile()
    twice, noise, after = module(torch.ones(3))
    assert module.code.count("aten.sin") == 2 and noise.all()
    assert [twice[0], after[0]] == pytest.approx([2 * math.sin(1), math.sin(2)])


def test_by_default_only_a_long_run_is_compiled_and_only_if_the_machine_can(traced, monkeypatch):
    def no_compiler(*arguments, **options):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(compile_fx, "compile_fx", no_compiler)
    short, long = (agent_for(Bandit(), "olq-deep", **QUICK) for _ in range(2))
    for agent, steps in ((short, 1000), (long, 10**6)):
        olq.run(Bandit(), agent, steps, callback=lambda *_: True, **BRIEFLY | {"log_every": 6})
    assert "too short" in short.why_not_compiled and "C++ compiler" in long.why_not_compiled
    assert long.network.weight.any()


@needs_cuda
@pytest.mark.parametrize("name", OWN)
def test_on_cuda_nothing_waits_for_the_device_and_graphs_change_nothing(name):
    agents = []
    for compiled in (False, True):
        env = queues("cuda", 64)
        agent = made(env, name, device="cuda", compiled=compiled, train_every=64)
        session = Session(Player(agent), [env], describe_task(env), RunOptions(steps=10**4), seed=0)
        session.driver.advance(64 * 6)  # past compiling and recording
        torch.cuda.set_sync_debug_mode("error")
        try:
            session.driver.advance(64 * 4)
        finally:
            torch.cuda.set_sync_debug_mode("default")
        assert agent.uses_compiled_update == compiled
        agents.append(agent)
    assert_learn_alike(*agents, atol=1e-2)


@needs_cuda
def test_an_agent_moves_between_cuda_and_the_cpu(reloaded):
    olq.run(queues("cuda"), agent := made(queues("cuda"), device="cuda"), 100, **BRIEFLY)
    on_cpu, seen = reloaded(agent, device="cpu"), torch.arange(12).view(2, 6)
    torch.testing.assert_close(on_cpu.export()(seen), agent.export()(seen))
    assert olq.run(queues("cpu"), on_cpu, 100, **BRIEFLY).steps == 100
