"""A run's evaluations of its greedy policy: exact where there is a model, or else by playing it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from olq_torch.agents.rule import RuleAgent
from olq_torch.core.errors import InputError
from olq_torch.core.random import Purpose, derive_seed
from olq_torch.envs import calls, layers
from olq_torch.envs.task import Task
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.solving.chains import policy_gain
from olq_torch.mdp.solving.episodic import policy_return
from olq_torch.runner.options import RunOptions
from olq_torch.runner.player import Player
from olq_torch.runner.scoring import long_run, play
from olq_torch.runner.scoring.score import Score
from olq_torch.runner.scoring.visits import Visits
from olq_torch.runner.sources import EnvSource, VectorSource, lane_seed
from olq_torch.runner.stage import Stage

BRIEF_STEPS = 2000  # the cap on an episode, and the least length of a per-step evaluation
USEFUL_STEPS = 25_000  # what a final evaluation gets, if that is no more than half the run
PICTURE_STEPS = 5000  # played only to see where an exactly scored policy goes

NO_COPY_NOTE = (
    "Greedy evaluation was left out where it needed a copy of the environment, since no faithful "
    "one can be made. Give olq.run an `eval_env`: a function that makes an environment for it."
)
LONGER = "A run's evaluation takes `eval_steps` steps, and `olq evaluate` any number."


@dataclass
class Evaluation:
    """All that one evaluation found. What was computed exactly has only its measure."""

    measures: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    score: Score | None = None  # per step
    blocks: np.ndarray | None = None  # the rewards behind `score`
    returns: list[float] = field(default_factory=list)
    lengths: list[int] = field(default_factory=list)
    ended_an_episode: bool = False
    visits: Visits | None = None


class Evaluator:
    """It has its own environments and seeds, so evaluating never changes what is learned.

    Runs with the same seed meet the same random numbers, so their scores can be paired.
    """

    def __init__(
        self, player: Player, task: Task, options: RunOptions, stage: Stage, seed: int
    ) -> None:
        self._player, self._task, self._options, self._stage = player, task, options, stage
        self._seed = derive_seed(seed, Purpose.EVALUATION)
        self._cap = options.eval_steps or BRIEF_STEPS
        self._missed = False
        self.latest = Evaluation()

    @property
    def notes(self) -> list[str]:
        return [NO_COPY_NOTE] * self._missed + self._stage.notes + self.latest.notes

    def __call__(
        self, step: int, episodes_ended: bool, trusts_model: bool, is_last: bool
    ) -> dict[str, float]:
        task, self.latest = self._task, Evaluation()
        episodic = (
            task.per_episode or episodes_ended or bool(task.model and task.model.has_episodes)
        )
        if task.model and trusts_model and self._can_be_computed():
            self._compute(task.model, episodic)
            if not is_last or task.per_episode or "eval_gain" in self.latest.measures:
                return self.latest.measures
            episodic = False  # only the reward per step is still wanted
        with calls.sparing_global_streams():
            if episodic:
                self._play_episodes(self._stage.for_episodes(is_last), step, episodes_ended)
            if not task.per_episode:
                steps = self._length(step, is_last)
                self._play_on(self._stage.lanes(play.lanes_for(steps), is_last), step, steps)
        return self.latest.measures

    def visits(self, step: int) -> dict[str, Any] | None:
        """Where the latest policy goes. Call it only at the end: it may have to be played."""
        if self.latest.visits is None:
            self.latest.visits = visits = Visits(*self._stage.spaces)
            if visits.can_be_drawn and (envs := self._stage.lanes(1, is_last=True)):
                steps, seed = min(PICTURE_STEPS, step), lane_seed(self._seed, 0, step)
                play.play(envs, self._act, self._task, steps, seed, visits.add)
        return self.latest.visits.described()

    def _can_be_computed(self) -> bool:
        agent = self._player.agent
        if self._stage.own is not None or not self._player.lists_policy:
            return False
        return not isinstance(agent, RuleAgent) or agent.has_exact_policy()

    def _compute(self, model: FiniteMDP, episodic: bool) -> None:
        policy, limit = self._player.agent.policy(), self._task.time_limit
        measures = self.latest.measures
        try:
            if episodic:
                measures["eval_return"], unfinished = policy_return(
                    model, policy, limit or self._cap
                )
                self._note_cap(unfinished, limit)
            if not self._task.per_episode:
                measures["eval_gain"] = policy_gain(model, policy)
        except InputError as refusal:
            self.latest.notes.append(f"The greedy policy has no exact score. {refusal}")

    def _length(self, step: int, is_last: bool) -> int:
        """It follows the steps and not the clock, so that results can be reproduced."""
        if self._options.eval_steps:
            return self._options.eval_steps
        if is_last:
            return max(BRIEF_STEPS, min(step // 2, USEFUL_STEPS), step // 5)
        return max(BRIEF_STEPS, (self._options.eval_every or 0) // 5)

    def _play_on(self, envs: list[Any], step: int, steps: int) -> None:
        if not envs:
            self._missed = True
            return
        found, seed = self.latest, lane_seed(self._seed, 0, step)
        found.visits = Visits(*self._stage.spaces)
        tally, notes = play.play(envs, self._act, self._task, steps, seed, found.visits.add)
        found.blocks = tally.blocks()
        found.score = score = long_run.score_steps(found.blocks)
        found.measures["eval_gain"] = score.mean
        if not score.has_interval:
            found.notes += [f"{note} {LONGER}" for note in score.notes]
        if self._task.has_time_outs:  # else the run itself has said that it lifted the limit
            found.notes += [note for note in notes if note != play.STAND_IN_NOTE]

    def _play_episodes(self, env: Any, step: int, episodes_ended: bool) -> None:
        if env is None:
            self._missed = True
            return
        is_vector = isinstance(env, VectorEnv)
        found, limit = self.latest, layers.time_limit(layers.one_like(env))
        found.visits = visits = Visits(*self._stage.spaces)
        # An episode has its time limit, whatever the objective of the run.
        task = Task("per-episode", self._task.model, limit, obeys_masks=self._task.obeys_masks)
        source = VectorSource(env, task, 0) if is_vector else EnvSource([env], task, 0)
        # Where no episode has ever ended, each would run to the cap: one is enough.
        wanted, unfinished = self._options.eval_episodes if episodes_ended or limit else 1, 0
        while (played := len(found.returns)) < wanted:
            source.start(lane_seed(self._seed, played, step))
            totals, lengths = np.zeros(len(source.lanes)), np.zeros(len(source.lanes), np.int64)
            goes_on = source.lanes < wanted - played
            while (goes_on & (lengths < (limit or self._cap))).any():
                moves = source.play(self._act)
                visits.add(moves)
                counts = goes_on[moves.lanes]
                totals[moves.lanes] += moves.rewards * counts
                lengths[moves.lanes] += counts
                goes_on[moves.lanes] &= ~(moves.terminated | moves.truncated)
            found.returns += totals[: wanted - played].tolist()
            found.lengths += lengths[: wanted - played].tolist()
            unfinished += int(goes_on.sum())
        found.ended_an_episode = unfinished < len(found.returns)
        found.measures["eval_return"] = sum(found.returns) / len(found.returns)
        self._note_cap(unfinished / len(found.returns), limit)

    def _act(self, observations: Any, masks: Any, lanes: np.ndarray) -> Any:
        return self._player.act(observations, masks, lanes, greedy=True)

    def _note_cap(self, unfinished: float, limit: int | None) -> None:
        if unfinished > 1e-3 and not limit:
            self.latest.notes.append(
                f"Greedy evaluation stopped at the step cap of {self._cap:,} "
                "(eval_steps) in episodes that had not ended."
            )
