"""Policy tables for spreadsheets to open."""

from pathlib import Path

import numpy as np

from olq_torch.core.files import write_csv
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.solving.chains import policy_matrix

ENOUGH_VISITS = 30  # of a state, for each action that it has


def write_policy(
    path: Path,
    mdp: FiniteMDP,
    policy: np.ndarray,
    visits: np.ndarray | None = None,
    *,
    reachable_only: bool = False,
) -> None:
    """Write [S] actions or [S, A] probabilities as rows of state, action, probability, by name.

    With a learner's `visits` [S, A], each row also has its state's visits, and a note if they are
    too few to trust the row.
    """
    played = policy_matrix(mdp, policy).sum(axis=0).reshape(mdp.R.shape)
    if mdp.goals is not None:
        played[mdp.goals] = 0
    if reachable_only:
        played[~mdp.reachable] = 0
    pairs = np.argwhere(played).tolist()
    rows = ((mdp.state_name(s), mdp.action_name(a), played[s, a]) for s, a in pairs)
    if visits is None:
        write_csv(path, ("state", "action", "probability"), rows)
        return
    totals, notes = visits.sum(axis=1), _notes(mdp, played, visits)
    marked = ((*row, int(totals[s]), notes[s]) for row, (s, _) in zip(rows, pairs, strict=True))
    write_csv(path, ("state", "action", "probability", "visits", "note"), marked)


def _notes(mdp: FiniteMDP, played: np.ndarray, visits: np.ndarray) -> list[str]:
    totals, choices = visits.sum(axis=1), mdp.available.sum(axis=1)
    untried = ((played > 0) & (visits == 0)).any(axis=1)
    return np.select(  # with one action, there is no choice to doubt
        [choices == 1, totals == 0, untried | (totals < ENOUGH_VISITS * choices)],
        ["", "too little data: never visited", "too little data"],
        default="",
    ).tolist()
