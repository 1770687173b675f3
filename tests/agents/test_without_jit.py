import json
import subprocess
import sys

import pytest
from helpers import CHILD_ENV, train

import olq_torch as olq
from olq_torch.agents.registry import AGENTS

TABULAR = [name for name in AGENTS if "deep" not in AGENTS[name] and name != "rule"]
SCRIPT = """
import json, sys, olq_torch as olq
regrets = []
for name in sys.argv[1:]:
    env = olq.make_env("episodic", size=2, length=2)
    agent = olq.make_agent(name, env.observation_space, env.action_space)
    regrets.append(olq.run(env, agent, 120).gap_regret)
env = olq.make_env("river-swim")  # its self-loops take another way through the kernel
agent = olq.make_agent("olq", env.observation_space, env.action_space)
regrets.append(olq.run(env, agent, 200).gap_regret)
variant = {"constants": "tight", "horizon": 2, "bonus": "tabular.bernstein_bonus:bernstein"}
agent = olq.make_agent("olq-paper", env.observation_space, env.action_space, **variant)
print(json.dumps([*regrets, olq.run(olq.make_env("river-swim"), agent, 200).gap_regret]))
"""


def test_with_numba_switched_off_every_learner_plays_the_same():
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", SCRIPT, *TABULAR]
    output = subprocess.check_output(command, env=CHILD_ENV | {"NUMBA_DISABLE_JIT": "1"})
    env = olq.make_env("episodic", size=2, length=2)
    expected = [train(env, name, 120)[1].gap_regret for name in TABULAR]
    expected.append(train("river-swim", steps=200)[1].gap_regret)
    variant = {"constants": "tight", "horizon": 2, "bonus": "tabular.bernstein_bonus:bernstein"}
    expected.append(train("river-swim", "olq-paper", 200, **variant)[1].gap_regret)
    assert json.loads(output) == pytest.approx(expected)
