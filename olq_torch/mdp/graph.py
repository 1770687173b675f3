"""Questions that depend only on which moves are possible, and so have answers free of rounding.

`moves` is [S·A, S], and `allowed` is [S, A] booleans. A Markov chain is the case A = 1.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def has_any(pairs: np.ndarray) -> np.ndarray:
    """The states that have at least one of these [S, A] pairs."""
    return np.asarray(pairs.any(axis=1))


def state_graph(moves: sparse.csr_array, allowed: np.ndarray | None = None) -> sparse.csr_array:
    """[S, S]: an edge wherever some allowed action may lead."""
    states = moves.shape[1]
    pair, target = moves.nonzero()
    if allowed is not None:
        pair, target = pair[allowed.ravel()[pair]], target[allowed.ravel()[pair]]
    source = pair // (moves.shape[0] // states)
    ends = source.astype(np.int32), target.astype(np.int32)  # SciPy 1.14's csgraph needs int32
    return sparse.csr_array((np.ones(len(pair)), ends), (states, states))


def steps_from(graph: sparse.sparray, sources: np.ndarray) -> np.ndarray:
    """The fewest steps from any of `sources` (booleans) to each state; `inf` if there is no way."""
    if not sources.any():
        return np.full(len(sources), np.inf)
    indices = np.flatnonzero(sources)
    return csgraph.dijkstra(graph.tocsr(), unweighted=True, indices=indices, min_only=True)


def reached_from(graph: sparse.sparray, sources: np.ndarray) -> np.ndarray:
    return np.isfinite(steps_from(graph, sources))


def closed_classes(moves: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each state's communicating class, and whether nothing leaves that class."""
    graph = state_graph(moves)
    _, label = csgraph.connected_components(graph, connection="strong")
    source, target = graph.nonzero()
    leaky = label[source[label[source] != label[target]]]
    return label, ~np.isin(label, leaky)


def sustainable(
    moves: sparse.csr_array, allowed: np.ndarray, barred: np.ndarray | None = None
) -> np.ndarray:
    """The allowed pairs after which a policy can keep to allowed pairs, and out of `barred`."""
    safe, incoming = allowed.copy(), moves.tocsc()
    lost = ~has_any(safe) if barred is None else barred | ~has_any(safe)
    frontier = np.flatnonzero(lost)
    while len(frontier):
        pairs = incoming[:, frontier].indices
        safe.ravel()[pairs] = False
        touched = np.unique(pairs // safe.shape[1])
        frontier = touched[~safe[touched].any(axis=1) & ~lost[touched]]
        lost[frontier] = True
    return safe


def surely_ending(moves: sparse.csr_array, allowed: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The allowed pairs after which some policy ends with chance 1. `ends` marks those that may."""
    while True:
        allowed = sustainable(moves, allowed)
        may_end = reached_from(state_graph(moves, allowed).T, (allowed & ends).any(axis=1))
        if not allowed[~may_end].any():
            return allowed
        allowed &= may_end[:, None]


def head_for(moves: sparse.csr_array, allowed: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """For each state an action that may bring `goals` nearer, or −1 in a goal or with no way."""
    distance = steps_from(state_graph(moves, allowed).T, goals)
    pair, target = moves.nonzero()
    nearer = np.zeros(allowed.size, dtype=bool)
    nearer[pair[distance[target] < distance[pair // allowed.shape[1]]]] = True
    useful = allowed & nearer.reshape(allowed.shape)
    mean_distance = (moves @ np.minimum(distance, len(distance))).reshape(allowed.shape)
    return np.where(useful.any(axis=1), np.where(useful, mean_distance, np.inf).argmin(axis=1), -1)
