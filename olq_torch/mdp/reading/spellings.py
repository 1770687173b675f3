"""Which spellings in a table name the same thing. They do only if nothing else makes sense."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable

from olq_torch.core.errors import InputError, brief
from olq_torch.mdp.checks import ROUNDING
from olq_torch.mdp.reading.sheet import Row, Sheet
from olq_torch.mdp.reading.wording import listing

_GOAL_NAMES = ("goal", "end", "done", "terminal", "exit", "finish", "finished", "stop", "final")
_MOST_COMPARED = 10**6  # pairs of names, when looking for a misspelling


def settle_spellings(sheet: Sheet, numbers: dict[str, float]) -> None:
    """Respell the sheet's rows where they are no valid MDP as written, and say so."""
    merged = _complete_probabilities(sheet.rows, numbers) | _match_next_states(sheet)
    if merged:
        changes = listing(f"{brief(old)} as {brief(new)}" for old, new in merged.items())
        sheet.notes.append(f"Read {changes}, since the table is not valid otherwise.")
    states = [name for row in sheet.rows for name in (row.state, row.target)]
    for kind, names in (("states", states), ("actions", [row.action for row in sheet.rows])):
        if alike := [group for group in _by_spelling(names).values() if len(group) > 1]:
            pairs = listing(" and ".join(map(brief, group)) for group in alike)
            sheet.notes.append(f"Kept apart as different {kind}, although spelt alike: {pairs}.")


def find_goals(sheet: Sheet) -> list[str]:
    """The states with no rows of their own. One that may be a slip of the pen is refused."""
    states = list(dict.fromkeys(row.state for row in sheet.rows))
    known, arrivals = set(states), defaultdict(list)
    for row in sheet.rows:
        if row.target not in known:
            arrivals[row.target].append(row)
    may_guess = not sheet.marks_ends and len(arrivals) * len(states) <= _MOST_COMPARED
    assumed = []
    for name, rows in arrivals.items():
        if name in sheet.goals or all(row.ends for row in rows):
            continue
        is_usual = name.casefold() in _GOAL_NAMES or any(row.ends for row in rows)
        denied = [row for row in rows if row.ends is False]
        if denied or not (is_usual or (may_guess and _is_distinct(name, states))):
            raise InputError(
                f"Line {(denied or rows)[0].line}: the next state {brief(name)} has no rows of its "
                "own. Check its spelling, give it a row, or mark this one in a terminal column."
            )
        assumed.append(brief(name))
    if assumed:
        sheet.notes.append(f"States with no rows of their own end an episode: {listing(assumed)}.")
    return list(dict.fromkeys([*arrivals, *(name for name in sheet.goals if name not in known)]))


def _is_distinct(name: str, states: list[str]) -> bool:
    """Whether `name` is a word that no slip in typing a state would give."""
    is_word = len(name) > 2 and not re.search(r"\d", name)
    is_blank = name.casefold() in ("nan", "n/a", "none", "null") or name.startswith("#")
    near = difflib.get_close_matches(name.casefold(), [s.casefold() for s in states], cutoff=0.6)
    return is_word and not is_blank and not near


def _loose(name: str) -> str:
    """The same for `Worn out` and `worn_out`, and for `7`, `07` and `7.0`."""
    if number := re.fullmatch(r"(-?)0*(\d+)(?:[.,]0+)?", name):
        return number[1] + number[2]
    return re.sub(r"(?<=\w)[ _-](?=\w)", " ", name.casefold())


def _by_spelling(names: Iterable[str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in dict.fromkeys(names):
        groups[_loose(name)].append(name)
    return groups


def _complete_probabilities(rows: list[Row], numbers: dict[str, float]) -> dict[str, str]:
    """Join the spellings of a state and action whose probabilities sum to 1 only together."""
    totals: dict[tuple[str, str], float] = defaultdict(float)
    for row in rows:
        totals[row.state, row.action] += numbers[row.chance]
    incomplete = defaultdict(list)
    for (state, action), total in totals.items():
        if abs(total - 1) > ROUNDING:
            incomplete[_loose(state), _loose(action)].append((state, action))
    states: dict[str, str] = {}
    actions: dict[tuple[str, str], str] = {}
    for group in incomplete.values():
        if abs(sum(totals[pair] for pair in group) - 1) <= ROUNDING:
            kept_state = states.get(group[0][0], group[0][0])
            states |= {state: kept_state for state, _ in group if state != kept_state}
            actions |= {pair: group[0][1] for pair in group if pair[1] != group[0][1]}
    for row in rows if states or actions else ():
        row.action = actions.get((row.state, row.action), row.action)
        row.state, row.target = states.get(row.state, row.state), states.get(row.target, row.target)
    return states | {old: new for (_, old), new in actions.items()}


def _match_next_states(sheet: Sheet) -> dict[str, str]:
    """Respell a next state that has no rows, if just one state is spelt like it."""
    states = dict.fromkeys([*(row.state for row in sheet.rows), *sheet.goals])
    groups, merged = _by_spelling(states), {}
    for row in sheet.rows:
        if row.target in states or row.ends:
            continue
        alike = groups.get(_loose(row.target), [])
        if len(alike) > 1:
            choices = " or ".join(map(brief, alike))
            raise InputError(f"Line {row.line}: is the next state {brief(row.target)} {choices}?")
        if alike:
            merged[row.target], row.target = alike[0], alike[0]
    return merged
