"""Each learner's gain over a rule: the figure with its interval, and that in words."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from olq_torch.reports.statistics import lacks_an_interval, mean_interval, show_number
from olq_torch.runner.scoring.episodes import Episodes, score_episodes
from olq_torch.runner.scoring.long_run import score_pair
from olq_torch.runner.scoring.score import ROUNDING, Score
from olq_torch.sweeps.summary import Group

METHOD = (
    "A gain over a rule is the final greedy score less the rule's. It is exact where there is a "
    "model, and otherwise both are played from the same seed. With several seeds its "
    "interval is over seeds, and is for what training gives on average. With one seed it is for "
    "the policy that was learned."
)


class Gain(NamedTuple):
    learner: str
    rule: str
    overall: Score
    by_seed: list[Score]
    rule_score: Score
    caveat: str  # why the interval is withheld, if it is


def is_rule(group: Group) -> bool:
    return group.runs[0]["agent"] == "rule"


def gains(groups: list[Group]) -> list[Gain]:
    """Of each learner on one environment, over each rule there."""
    learners = [group for group in groups if not is_rule(group)]
    found = (_gain(learner, rule) for rule in filter(is_rule, groups) for learner in learners)
    return [gain for gain in found if gain]


def verdict(gain: Gain) -> str:
    rule = "the rule" if gain.rule == "rule" else gain.rule
    if gain.caveat:
        return f"{gain.learner} has no sure gain or loss against {rule}: {gain.caveat}."
    sentence = describe_gain(gain.learner, rule, gain.overall, gain.rule_score)
    if len(gain.by_seed) == 1:
        return sentence
    ahead, behind = sum(x.low > 0 for x in gain.by_seed), sum(x.high < 0 for x in gain.by_seed)
    seeds = len(gain.by_seed)
    return f"{sentence} Of {seeds} seeds, it is clearly ahead on {ahead} and behind on {behind}."


def describe_gain(who: str, rule: str, gain: Score, rule_score: Score) -> str:
    if not gain.has_interval:
        why = "there is no reliable interval" if gain.has_settled else "a reward is still drifting"
        return f"{who} has no sure gain or loss against {rule}: {why}."
    if gain.low == gain.high == 0:
        return f"{who} scores exactly what {rule} does."
    per, size = gain.unit.partition(" ")[2], show_number(abs(gain.mean))
    if gain.low <= 0 <= gain.high:
        return (
            f"{who} cannot be told apart from {rule}: its gain is {show_number(gain.mean)} {per} "
            f"(95% interval {show_number(gain.low)} to {show_number(gain.high)})."
        )
    least, most = (show_number(x) for x in sorted([abs(gain.low), abs(gain.high)]))
    sureness = "exactly" if gain.low == gain.high else f"95% interval {least} to {most}"
    verb = "beats" if gain.mean > 0 else "trails"
    sentence = f"{who} {verb} {rule} by {size} {per} ({sureness})"
    # A share means something only where the rule's own score is clearly not 0.
    if not rule_score.low * rule_score.high > 0:
        return f"{sentence}."
    share, kind = abs(gain.mean / rule_score.mean), "cost" if rule_score.mean < 0 else "reward"
    return f"{sentence}, or {share:.1%} of the latter's {kind}."


def as_row(env: str, gain: Gain) -> dict[str, Any]:
    score = gain.overall
    return {
        "env": env,
        "learner": gain.learner,
        "rule": gain.rule,
        "objective": score.objective,
        "is_timed": score.is_timed,
        "seeds": len(gain.by_seed),
        "gain": score.mean,
        "low": score.low if score.has_interval else None,
        "high": score.high if score.has_interval else None,
    }


def _gain(learner: Group, rule: Group) -> Gain | None:
    objective = learner.runs[0]["objective"]
    measure = "eval_gain" if objective == "per-step" else "eval_return"
    rivals = {run["seed"]: run for run in rule.runs if measure in run}
    pairs = [(x, rivals[x["seed"]]) for x in learner.runs if measure in x and x["seed"] in rivals]
    if not pairs:
        return None
    by_seed = [_paired(*pair, measure) for pair in pairs]
    own, theirs = ([pair[side] for pair in pairs] for side in (0, 1))
    caveat = _caveat(own, "its reward") or _caveat(theirs, "the rule's reward")
    overall = by_seed[0]
    if len(pairs) > 1:
        overall = _over_seeds(np.array([score.mean for score in by_seed]), objective)
    if caveat:
        has_settled = all(score.has_settled for score in by_seed)
        overall = Score(overall.mean, has_settled=has_settled, objective=objective)
    overall = replace(overall, is_timed=learner.is_timed)
    rule_score = _over_seeds(np.array([run[measure] for run in theirs]), objective)
    return Gain(learner.label, rule.label, overall, by_seed, rule_score, caveat)


def _caveat(runs: list[dict[str, Any]], whose: str) -> str:
    if drifting := sum(run.get("eval_settled") is False for run in runs):
        seeds = f" on {drifting} of {len(runs)} seeds" * (len(runs) > 1)
        return f"{whose} was still drifting{seeds}, as in an unstable system"
    return f"the evaluation was too short to measure {whose}" if lacks_an_interval(runs) else ""


def _over_seeds(values: np.ndarray, objective: str) -> Score:
    mean = float(values.mean())
    low, high = mean_interval(values).tolist() if np.ptp(values) else (mean, mean)
    return Score(mean, low, high, objective=objective)


def _paired(run: dict[str, Any], rival: dict[str, Any], measure: str) -> Score:
    """The gain of one seed, with the interval of its evaluation."""
    objective, gain = run["objective"], run[measure] - rival[measure]
    one, other = _sample(run, measure), _sample(rival, measure)
    if one is None or other is None or (one.ndim and other.ndim and one.shape != other.shape):
        has_settled = False not in (run.get("eval_settled"), rival.get("eval_settled"))
        return Score(gain, has_settled=has_settled, objective=objective)
    if one.ndim == other.ndim == 0:
        gain = gain if abs(gain) > ROUNDING * abs(other) else 0.0
        return Score(gain, gain, gain, objective=objective)
    one, other = np.broadcast_arrays(one, other)
    if objective == "per-step":
        # The pair may need another warm-up than either run chose. Keep to the tables' figures.
        score = score_pair(one.T, other.T, _times(run), _times(rival))[2]
        return replace(score, mean=gain, low=min(score.low, gain), high=max(score.high, gain))
    lengths = [np.array((x.get("evaluation") or {}).get("lengths", 0)) for x in (run, rival)]
    return score_episodes(Episodes(np.arange(len(one)), one - other, lengths[0] - lengths[1]))


def _times(run: dict[str, Any]) -> np.ndarray | None:
    times = (run.get("evaluation") or {}).get("times")
    return times and np.transpose(times)


def _sample(run: dict[str, Any], measure: str) -> np.ndarray | None:
    """The rewards behind a score; or the score itself, if it is exact; or None if they are lost."""
    kept = run.get("evaluation") or {}
    if sample := kept.get("blocks" if measure == "eval_gain" else "returns"):
        return np.array(sample)
    return np.array(run[measure]) if "regret" in run and "eval_settled" not in run else None
