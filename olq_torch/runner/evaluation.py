"""A run's evaluations of its greedy policy: exact where there is a model, or else by playing it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from olq_torch.agents.background import check_spaces
from olq_torch.agents.rule import RuleAgent
from olq_torch.core.errors import InputError
from olq_torch.core.random import Purpose, derive_seed
from olq_torch.envs import layers
from olq_torch.envs.task import Task
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.solving.chains import policy_gain
from olq_torch.mdp.solving.episodic import policy_return
from olq_torch.runner.global_streams import own_global_streams
from olq_torch.runner.options import RunOptions
from olq_torch.runner.player import Player
from olq_torch.runner.scoring import long_run, play, policies
from olq_torch.runner.scoring.score import Score
from olq_torch.runner.scoring.visits import Visits
from olq_torch.runner.sources import Source, env_seed
from olq_torch.runner.stage import Stage

BRIEF_STEPS = 2000  # the cap on an episode, and the least length of a per-step evaluation
USEFUL_STEPS = 25_000  # what a final evaluation gets, if that is no more than half the run
PICTURE_STEPS = 5000  # played only to see where an exactly scored policy goes
REHEARSAL_STEPS = 10

NO_COPY_NOTE = (
    "Greedy evaluation was left out where it needed a copy of the environment, since no faithful "
    "one can be made. Give olq.run an `eval_env`: a function that makes an environment for it."
)
FAILED_NOTE = "The greedy evaluation at step {:,} failed. The agent and its training stand. {}"
LONGER = "A run's evaluation takes `eval_steps` steps, and `olq evaluate` any number."


@dataclass
class Evaluation:
    """All that one evaluation found. What was computed exactly has only its measure."""

    measures: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    score: Score | None = None  # per step
    blocks: np.ndarray | None = None  # the rewards behind `score`
    times: np.ndarray | None = None  # and their durations
    returns: list[float] = field(default_factory=list)
    lengths: list[int] = field(default_factory=list)
    ended_an_episode: bool = False
    visits: Visits | None = None


class Evaluator:
    """It has its own environments and seeds, so evaluating never changes what is learned.

    Runs with the same seed start from the same random numbers, so their scores can be paired.
    """

    def __init__(
        self, player: Player, task: Task, options: RunOptions, stage: Stage, seed: int
    ) -> None:
        self._player, self.task, self._options, self._stage = player, task, options, stage
        stage.built_in_copies = options.eval_envs
        self._greedy = policies.greedy(player)
        self._seed = derive_seed(seed, Purpose.EVALUATION)
        self._cap = options.eval_steps or BRIEF_STEPS
        self._missed, self.failure = False, ""
        self.latest = Evaluation()

    @property
    def notes(self) -> list[str]:
        failures = [self.failure] if self.failure else []
        return failures + [NO_COPY_NOTE] * self._missed + self._stage.notes + self.latest.notes

    def rehearse(self, source: Source | None) -> None:
        """Before training, try what the evaluation needs and training would not have tried."""
        stage, is_rule = self._stage, isinstance(self._player.agent, RuleAgent)
        if stage.own is not None:
            own = Task(self.task.objective, None, None, spaces=layers.single_spaces(stage.own))
            check_spaces(stage.spaces, own)
        elif source:
            stage.try_copy(self.task)
        with own_global_streams(self._seed), layers.own_rewards(stage.originals(1)):
            if source and not is_rule:  # a rule plays no differently when it is evaluated
                self._greedy.act(source.observations, source.masks, source.env_indices)
        if stage.own is not None and not is_rule:
            play.play(stage.originals(1), self._greedy, self._rules(), REHEARSAL_STEPS, self._seed)

    def __call__(
        self, step: int, episodes_ended: bool, trusts_model: bool, is_last: bool
    ) -> dict[str, float]:
        self.latest = Evaluation()
        try:
            self._evaluate(step, episodes_ended, trusts_model, is_last)
        except Exception as error:  # whatever goes wrong here must not cost what was learned
            self.failure = FAILED_NOTE.format(step, f"{type(error).__name__}: {error}")
        return self.latest.measures

    def visits(self, step: int) -> dict[str, Any] | None:
        """Where the latest policy goes. Call it only at the end: it may have to be played."""
        try:
            if self.latest.visits is None:
                self.latest.visits = visits = Visits(*self._stage.spaces)
                if visits.can_be_drawn:
                    steps, seed = min(PICTURE_STEPS, step), env_seed(self._seed, 0, step)
                    with self._stage.scoring_envs(steps, is_last=True) as envs:
                        play.play(envs, self._greedy, self._rules(), steps, seed, watch=visits.add)
            return self.latest.visits.described()
        except Exception:  # the picture is not worth the results
            return None

    def _evaluate(self, step: int, episodes_ended: bool, trusts_model: bool, is_last: bool) -> None:
        task, model = self.task, self.task.model if trusts_model else None
        episodic = (
            task.per_episode or episodes_ended or bool(task.model and task.model.has_episodes)
        )
        if model and self._can_be_computed():
            self._compute(model, episodic)
            if not is_last or task.per_episode or "eval_gain" in self.latest.measures:
                return
            episodic = False  # only the reward per step is still wanted
        seed = env_seed(self._seed, 0, step)
        if episodic:
            self._on_stage(1, is_last, lambda envs: self._play_episodes(envs, seed, episodes_ended))
        if not task.per_episode:
            steps = self._length(step, is_last)
            self._on_stage(steps, is_last, lambda envs: self._play_on(envs, seed, steps, model))

    def _on_stage(self, steps: int, is_last: bool, job: Callable[[list[Any]], None]) -> None:
        with own_global_streams(self._seed), self._stage.scoring_envs(steps, is_last) as envs:
            self._missed |= not envs
            if envs:
                job(envs)

    def _rules(self, objective: str | None = None) -> Task:
        """The run's task. Its model says nothing about an `eval_env`."""
        task = self.task
        model = task.model if self._stage.own is None else None
        key = task.duration if task.is_timed else None  # it is scored as it was learned
        return replace(task, objective=objective or task.objective, model=model, duration=key)

    def _can_be_computed(self) -> bool:
        agent = self._player.agent
        if self._stage.own is not None or not self._player.lists_policy:
            return False
        return not isinstance(agent, RuleAgent) or agent.has_exact_policy()

    def _compute(self, model: FiniteMDP, episodic: bool) -> None:
        policy, limit = self._player.agent.policy(), self.task.time_limit
        measures = self.latest.measures
        try:
            if episodic:
                measures["eval_return"], unfinished = policy_return(
                    model, policy, limit or self._cap
                )
                self._note_cap(unfinished, limit)
            if not self.task.per_episode:
                measures["eval_gain"] = policy_gain(model, policy)
        except InputError as refusal:
            self.latest.notes.append(f"The greedy policy has no exact score. {refusal}")

    def _length(self, step: int, is_last: bool) -> int:
        """It follows the steps and not the clock, so that results can be reproduced."""
        if given := (is_last and self._options.final_eval_steps) or self._options.eval_steps:
            return given
        if is_last:
            steps, most = max(min(step // 2, USEFUL_STEPS), step // 5), step
        else:
            steps, most = (self._options.eval_every or 0) // 5, self._options.eval_every or 0
        # All of a vector's members are played, and each must have time to forget its start.
        num_envs = sum(getattr(env, "num_envs", 1) for env in self._stage.originals(steps))
        return max(BRIEF_STEPS, steps, min(num_envs * BRIEF_STEPS, most))

    def _play_on(self, envs: list[Any], seed: int, steps: int, model: FiniteMDP | None) -> None:
        found, task = self.latest, self._rules()
        if not model:  # it has proved false, so it is no ground for lifting a time limit
            task = replace(task, model=None)
        found.visits = Visits(*self._stage.spaces)
        lifts_limit = not task.has_time_outs
        played = play.play(envs, self._greedy, task, steps, seed, lifts_limit, found.visits.add)
        found.blocks, found.times = played.tally.blocks(), played.tally.times()
        score = long_run.score_steps(found.blocks, found.times)
        found.score = played.qualify(score)
        found.measures |= {} if np.isnan(score.mean) else {"eval_gain": score.mean}
        if not score.has_interval:
            found.notes += [f"{note} {LONGER}" for note in score.notes]
        if not lifts_limit:  # else the run itself has said that it lifted the limit
            found.notes += [note for note in played.notes if note != play.STAND_IN_NOTE]

    def _play_episodes(self, envs: list[Any], seed: int, episodes_ended: bool) -> None:
        found, limit = self.latest, layers.member_time_limit(envs[0])
        found.visits = visits = Visits(*self._stage.spaces)
        # Where no episode has ever ended, each would run to the cap: one is enough.
        wanted = self._options.eval_episodes if episodes_ended or limit else 1
        cap = max(layers.member_time_limit(env) or self._cap for env in envs)
        # An episode has its time limit, whatever the objective of the run.
        task = self._rules("per-episode")
        played = play.play_episodes(envs, self._greedy, task, wanted, cap, seed, visits.add)
        found.returns, found.lengths = played.returns, played.lengths
        found.ended_an_episode = played.unfinished < len(found.returns)
        found.measures["eval_return"] = sum(found.returns) / len(found.returns)
        found.notes += played.notes
        self._note_cap(played.unfinished / len(found.returns), limit)

    def _note_cap(self, unfinished: float, limit: int | None) -> None:
        if unfinished > 1e-3 and not limit:
            self.latest.notes.append(
                f"Greedy evaluation stopped at the step cap of {self._cap:,} "
                "(eval_steps) in episodes that had not ended."
            )
