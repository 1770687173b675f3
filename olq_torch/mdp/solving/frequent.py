"""The search for a frequent state, which tells a proof that there is none from giving up."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from olq_torch.core import limits
from olq_torch.mdp import graph
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.solving import hitting
from olq_torch.mdp.solving.chains import occupancy, policy_matrix, uniform_policy
from olq_torch.mdp.solving.episodic import episode_length

USUAL_HORIZON = 64  # a longer one is taken only if it halves H/p
USEFUL_P = 1e-6  # at the usual horizon or below; beyond it, H/p must be as good
WORK = 2e9  # multiplications that each stage of the search may spend
CALL_COST = 100_000  # what Python's own work on a call is worth, in multiplications


class FrequentState(NamedTuple):
    """Every policy visits `state` within `horizon` steps with probability at least `p`."""

    state: int
    horizon: int
    p: float

    @property
    def is_useful(self) -> bool:
        return self.p >= USEFUL_P * max(self.horizon / USUAL_HORIZON, 1)

    @property
    def time(self) -> float:
        """H/p, which bounds the expected time to a visit."""
        return self.horizon / self.p


class Search(NamedTuple):
    """What a search found.

    If it is `complete`, no state was left untried: with no `best`, the assumption is then false.
    `unavoidable` is a state that every policy visits in the end, where no H and p were found.
    """

    best: FrequentState | None
    complete: bool
    longest: int  # the longest horizon tried
    unavoidable: int | None = None


def find_frequent_state(mdp: FiniteMDP, horizon: int | None = None) -> FrequentState | None:
    """The best s₀ for `horizon`; or, with none given, the useful (s₀, H, p) of least H/p.

    None says only that none was found. `search` also tells whether there can be one.
    """
    best = search(mdp, horizon).best
    return best if best and (horizon or best.is_useful) else None


def best_available(mdp: FiniteMDP, horizon: int | None = None) -> FrequentState | None:
    """For a learner, whose tables grow with H: a long horizon only if no usual one has p > 0."""
    return (None if horizon else _usual_search(mdp).best) or search(mdp, horizon).best


def search(mdp: FiniteMDP, horizon: int | None = None) -> Search:
    hitting.check_question(mdp, 0, 1 if horizon is None else horizon)
    found = _at_horizon(mdp, horizon) if horizon else _usual_search(mdp)
    if found.best and (horizon or found.best.time <= 2 * found.longest):
        return found
    if found.best:
        return _longer_search(mdp, found, found.best.state)
    if horizon and found.complete:
        return found
    state, is_settled = _unavoidable_state(mdp)
    if state is None or horizon:
        return found._replace(complete=state is None and is_settled)
    return _longer_search(mdp, found, state)


def search_where_it_matters(mdp: FiniteMDP, horizon: int | None) -> tuple[FiniteMDP, Search]:
    """Search `mdp`; failing that its reachable part, as states that nobody visits may spoil it."""
    found = search(mdp, horizon)
    if found.best or mdp.reachable.all():
        return mdp, found
    part = mdp.reachable_part()
    return part, search(part, horizon)


def candidate_states(mdp: FiniteMDP, horizon: int) -> tuple[np.ndarray, bool]:
    """States that may be s₀, and whether these are all. If not, they are the most visited."""
    chain = policy_matrix(mdp, uniform_policy(mdp)) @ mdp.P
    recurrent = np.flatnonzero(graph.closed_classes(chain)[1])
    affordable = max(1, min(int(WORK / _step_cost(mdp) / horizon), 2**24 // mdp.R.size))
    if len(recurrent) <= affordable:
        return recurrent, True
    visited = occupancy(chain, mdp.start, steps=100)
    return np.sort(recurrent[np.argsort(-visited[recurrent])[:affordable]]), False


def _step_cost(mdp: FiniteMDP) -> int:
    return mdp.P.nnz + 4 * mdp.R.size


def _best_target(targets: np.ndarray, values: np.ndarray, horizon: int) -> FrequentState | None:
    chances = values.min(axis=(0, 1))
    index = int(np.argmax(chances >= chances.max() * (1 - 1e-12)))
    found = FrequentState(state=int(targets[index]), horizon=horizon, p=float(chances[index]))
    return found if found.p >= hitting.UNDERFLOW else None


def _at_horizon(mdp: FiniteMDP, horizon: int) -> Search:
    targets, complete = candidate_states(mdp, horizon)
    values = next(islice(hitting.reach_values(mdp, targets), horizon - 1, None))
    best = _best_target(targets, values, horizon)
    if not best and mdp.P.data.min() ** horizon < hitting.UNDERFLOW:
        complete = complete and not hitting.has_some_chance(mdp, targets, horizon).any()
    return Search(best=best, complete=complete, longest=horizon)


def _usual_search(mdp: FiniteMDP) -> Search:
    """The useful (s₀, H, p) of least H/p among the usual horizons, or else the best at the last."""
    longest = min(max(USUAL_HORIZON, episode_length(mdp) or 0), limits.HORIZON)
    targets, complete = candidate_states(mdp, longest)
    best = last = None
    for H, values in enumerate(islice(hitting.reach_values(mdp, targets), longest), start=1):
        if best and best.time <= H:  # even p = 1 would be no better
            break
        found = _best_target(targets, values, H)
        last = found if H == USUAL_HORIZON else last
        if found and found.p >= USEFUL_P and (not best or found.time < best.time - 1e-9):
            best = found
    return Search(best=best or last, complete=complete, longest=longest)


def _longer_search(mdp: FiniteMDP, usual: Search, state: int) -> Search:
    """`state` is known to be unavoidable, so it has p > 0 at some horizon of at most S."""
    longest = max(min(limits.HORIZON, int(WORK / _step_cost(mdp))), usual.longest)
    others, complete = candidate_states(mdp, 4 * longest)
    targets = np.union1d(others, [state])
    best, to_beat = usual.best, usual.best.time / 2 if usual.best else np.inf
    for H, values in enumerate(islice(hitting.reach_values(mdp, targets), longest), start=1):
        if to_beat <= H:
            break
        found = _best_target(targets, values, H)
        if found and found.time < to_beat - 1e-9 and (found.is_useful or not usual.best):
            best, to_beat = found, found.time
    return Search(
        best=best,
        complete=usual.complete if best == usual.best and best else complete,
        longest=longest,
        unavoidable=None if best else state,
    )


def _unavoidable_state(mdp: FiniteMDP) -> tuple[int | None, bool]:
    """A state that no policy avoids for ever, and whether the question was settled.

    Such a state lies in every closed class of every policy. So a policy that avoids one state
    rules out all those that it does not keep returning to.
    """
    possible = np.ones(mdp.states, dtype=bool)
    policy, rng = uniform_policy(mdp), np.random.default_rng(0)
    for _ in range(max(2, int(WORK / (10 * _step_cost(mdp) + 10 * CALL_COST)))):
        label, recurrent = graph.closed_classes(policy_matrix(mdp, policy) @ mdp.P)
        possible &= recurrent
        if not possible.any() or len(np.unique(label[recurrent])) > 1:
            return None, True
        state = int(rng.choice(np.flatnonzero(possible)))
        safe = hitting.avoiding_actions(mdp, state)
        if not safe.any():
            return state, True
        possible[state] = False
        policy = (safe + mdp.available * (1 + rng.random(safe.shape))).argmax(axis=1)
    return None, False
