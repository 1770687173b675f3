"""Diagnoses of runs with a model: stuck seeds, costly actions, and the greedy policies."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from olq_torch.reports import page
from olq_torch.reports.statistics import growth_exponent, show_number
from olq_torch.sweeps.summary import Group

STEADY_SHARE = 0.18  # of a run's regret, in each of its last two quarters; linear growth has 0.25
STEADY_RATE = 0.9  # of its rate from T/8 to T/2, in each of them; T^0.8 ends at 0.81
LEAST_MISTAKES = 40
FAR_BEHIND = 5  # times the median
NAMED_SEEDS, SOURCES = 3, 3  # for each learner
FEW_LEARNERS, FEW_STATES = 6, 16  # longer tables start folded


def stuck_notes(groups: list[Group]) -> Iterator[str]:
    """Seeds whose regret still grows in a straight line, and others that are far behind."""
    for group in groups:
        if len(group.finals("gap_regret")) < len(group.runs) or group.runs[0]["agent"] == "uniform":
            continue
        who, stuck = f"{group.label} on {group.env}", list(_stuck_runs(group))
        if stuck:
            count = (
                f"{len(stuck)} of {len(group.runs)} seeds" if len(group.runs) > 1 else "its seed"
            )
            finding = f"{who} is stuck on {count}: regret still grows in a straight line."
            if (growth := growth_exponent(group, "gap_regret") or 1) < STEADY_RATE:
                finding += (
                    f" The mean's T^{growth:.2f} also reflects early learning and any other seeds, "
                    "and will rise if this goes on."
                )
            yield f"{finding} {_cases(stuck)}"
        median = np.median(group.finals("gap_regret"))
        behind = [run for run in group.runs if run["gap_regret"] > FAR_BEHIND * median > 0]
        if behind := [run for run in behind if run not in stuck]:
            yield (
                f"{who} has a median of {show_number(median)}, and was held up for much longer on "
                f"some seeds. {_cases(behind)}"
            )


def diagnosis(groups: list[Group]) -> Iterator[str]:
    """HTML for the learners on one environment."""
    groups = [group for group in groups if all(run.get("breakdown") for run in group.runs)]
    if not groups:
        return
    fold = len(groups) > FEW_LEARNERS
    if rows := [row for group in groups for row in _source_rows(group)]:
        header = ["Learner", "State", "Action", "Optimal", "Share of regret", "Greedy at the end"]
        title = f"Where the gap regret came from, up to T = {groups[0].steps:,}"
        yield _maybe_folded(title, page.table(title, header, rows, numbers=False), fold)
    first = groups[0].runs[0]["breakdown"]
    listed = [g for g in groups if "greedy" in g.runs[0]["breakdown"]["policy"][0]]
    if _have_one_model(groups):
        shown = len(first["policy"])
        title = f"The greedy policy at T = {groups[0].steps:,}, beside the optimal one"
        if shown < first["states"]:
            title += f", in the {shown} of {first['states']:,} states that optimal play visits most"
        rows = [
            [entry["state"], " or ".join(entry["best"]), *(_policy_cell(g, i) for g in listed)]
            for i, entry in enumerate(first["policy"])
        ]
        header = ["State", "Optimal", *(group.label for group in listed)]
        table = page.table(title, header, rows, numbers=False)
        yield _maybe_folded(title, table, fold or shown > FEW_STATES)


def describe_optimum(groups: list[Group]) -> str | None:
    runs = [run for group in groups for run in group.runs if run.get("breakdown")]
    if not runs:
        gains = groups[0].curve("optimal_gain")[1]
        return f"The optimal gain is ρ* = {gains[0, 0]:.6g} a step." if gains.size else None
    low, high = (pick(run["breakdown"]["best"] for run in runs) for pick in (min, max))
    best = f"{low:.6g}" + f" to {high:.6g}, by run," * (f"{low:.6g}" != f"{high:.6g}")
    if runs[0]["objective"] == "per-step":
        return f"The optimal gain is ρ* = {best} a step."
    if limit := runs[0]["time_limit"]:
        return (
            f"The best return is {best} within the time limit of {limit:,} steps. Actions are "
            "called optimal here if they are so with all of that time left."
        )
    return f"The best return is {best} an episode."


def _stuck_runs(group: Group) -> Iterator[dict[str, Any]]:
    steps, curves = group.curve("gap_regret")
    for run, curve in zip(group.runs, curves if len(steps) > 3 else (), strict=False):
        times = steps[-1] * np.array([1 / 8, 1 / 2, 3 / 4, 1])
        early, *late = np.diff(np.interp(times, steps, curve)) / np.diff(times)  # regret a step
        sources = (run.get("breakdown") or {"sources": [{"visits": LEAST_MISTAKES}]})["sources"]
        is_steady = (
            min(late) >= max(STEADY_RATE * early, 4 * STEADY_SHARE * curve[-1] / steps[-1]) > 0
        )
        if is_steady and sum(source["visits"] for source in sources) >= LEAST_MISTAKES:
            yield run


def _cases(runs: list[dict[str, Any]]) -> str:
    runs = sorted(runs, key=lambda run: -run["gap_regret"])
    rest = ", ".join(str(run["seed"]) for run in runs[NAMED_SEEDS:])
    return " ".join(map(_describe_case, runs[:NAMED_SEEDS])) + f" Other seeds: {rest}." * bool(rest)


def _describe_case(run: dict[str, Any]) -> str:
    text = f"Seed {run['seed']} has {show_number(run['gap_regret'])}"
    if not run.get("breakdown"):
        return f"{text}."
    source = run["breakdown"]["sources"][0]
    share = source["regret"] / run["gap_regret"]
    return f"{text}, {share:.0%} of it from action {source['action']} in state {source['state']}."


def _source_rows(group: Group) -> Iterator[list[str]]:
    regret: Counter[tuple[str, str]] = Counter()
    best: dict[tuple[str, str], str] = {}
    greedy_in: dict[tuple[str, str], list[str]] = defaultdict(list)
    for run in group.runs:
        for source in run["breakdown"]["sources"]:
            pair = source["state"], source["action"]
            regret[pair] += source["regret"]
            best[pair] = " or ".join(source["best"])
            greedy_in[pair] += [str(run["seed"])] * source["greedy"]
    breakdowns = [run["breakdown"] for run in group.runs]
    # Each run lists only its largest sources, so with many the sums may fall short.
    is_partial = len(breakdowns) > 1 and any(
        b["costly_pairs"] > len(b["sources"]) for b in breakdowns
    )
    for place, (pair, lost) in enumerate(regret.most_common(SOURCES)):
        share, seeds = 100 * lost / group.finals("gap_regret").sum(), greedy_in[pair]
        where = f"in seed{'s' * (len(seeds) > 1)} {', '.join(seeds)}" if seeds else "no"
        where = f"in {len(seeds)} seeds" if len(seeds) > 8 else where
        shown = f"{'≥ ' * is_partial}{float(f'{share:.2g}'):g}%"
        yield [group.label * (place == 0), *pair, best[pair], shown, _mark(where, bool(seeds))]


def _policy_cell(group: Group, index: int) -> str:
    """The action that most seeds would take, or the commonest wrong one with its count."""
    entries = [run["breakdown"]["policy"][index] for run in group.runs]
    visited = [entry for entry in entries if entry["visits"]]
    wrong = [entry for entry in visited if not entry["right"]]
    if not visited:
        return "never there"
    actions, _ = Counter(tuple(entry["greedy"]) for entry in wrong or visited).most_common(1)[0]
    text = actions[0] if len(actions) == 1 else "a mix"
    if not wrong:
        return text
    others = " and others" * any(tuple(entry["greedy"]) != actions for entry in wrong)
    return _mark(
        f"✗ {text}{others}" + f" in {len(wrong)} of {len(entries)}" * (len(entries) > 1), True
    )


def _have_one_model(groups: list[Group]) -> bool:
    optimal = {
        repr([(entry["state"], entry["best"]) for entry in run["breakdown"]["policy"]])
        for group in groups
        for run in group.runs
    }
    return len(optimal) == 1


def _mark(text: str, is_wrong: bool) -> str:
    return page.Marked(text) if is_wrong else text


def _maybe_folded(title: str, table: str, fold: bool) -> str:
    return page.folded(title, table) if fold else table
