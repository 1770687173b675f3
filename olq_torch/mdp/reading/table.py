"""An MDP from a table, as spreadsheets save it."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.reading import spellings
from olq_torch.mdp.reading.cells import read_numbers
from olq_torch.mdp.reading.sheet import Sheet, read_sheet


def parse_table(text: str) -> FiniteMDP:
    """An MDP from a table with one row for each outcome. It starts in its first state."""
    sheet = read_sheet(text)
    chances, rewards = dict[str, int](), dict[str, int]()
    for row in sheet.rows:  # each distinct cell with its first line, for the messages
        chances.setdefault(row.chance, row.line)
        rewards.setdefault(row.reward, row.line)
    numbers = read_numbers(chances, rewards, sheet.delimiter)
    spellings.settle_spellings(sheet, numbers)
    return model_of(sheet, numbers)


def model_of(sheet: Sheet, numbers: dict[str, float]) -> FiniteMDP:
    """`numbers` has the value of each cell's text."""
    rows = sheet.rows
    bare = spellings.find_goals(sheet)
    acting = _numbered(row.state for row in rows)
    states, actions = _numbered([*acting, *bare]), _numbered(row.action for row in rows)
    goals = {*bare, *sheet.goals}
    mdp = FiniteMDP.from_outcomes(
        len(states),
        len(actions),
        state=np.array([states[row.state] for row in rows]),
        action=np.array([actions[row.action] for row in rows]),
        next_state=np.array([states[row.target] for row in rows]),
        probability=np.array([numbers[row.chance] for row in rows]),
        reward=np.array([numbers[row.reward] for row in rows]),
        terminal=np.array([bool(row.ends) or row.target in goals for row in rows]),
        start=states[next(iter(acting))],
        state_names=list(states),
        action_names=list(actions),
    )
    return replace(mdp, notes=tuple(sheet.notes))


def _numbered(names: Iterable[str]) -> dict[str, int]:
    """Number names by first appearance; whole numbers keep their own order."""
    distinct = list(dict.fromkeys(names))
    if all(re.fullmatch(r"-?\d{1,18}", name) for name in distinct):
        distinct.sort(key=int)
    return {name: i for i, name in enumerate(distinct)}
