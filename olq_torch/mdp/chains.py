"""Exact gain and bias of a stationary policy, whatever the classes and periods of its chain."""

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph, linalg

from olq_torch.core.errors import InputError
from olq_torch.mdp.model import FiniteMDP, as_numbers

DIRECT_STATES = 1000  # above this, LU factors of a well-mixing chain fill in and crawl


def policy_gain(mdp: FiniteMDP, policy: ArrayLike) -> float:
    """Long-run reward per step from the start. `policy` is [S] actions or [S, A] probabilities."""
    return float(mdp.start @ evaluate_policy(mdp, policy)[0])


def policy_matrix(mdp: FiniteMDP, policy: ArrayLike) -> sparse.csr_array:
    """The [S, S·A] matrix that averages over the policy's actions, or their stand-ins."""
    weights = as_numbers("policy", policy)
    if weights.ndim == 1:
        weights = (weights[:, None] == np.arange(mdp.actions)).astype(np.float64)
    valid = weights.shape == mdp.R.shape and (weights >= 0).all()
    if not valid or not np.allclose(weights.sum(axis=1), 1, atol=1e-5):
        raise InputError(f"A policy is {mdp.states} actions, or {mdp.R.shape} probabilities.")
    weights = weights / weights.sum(axis=1, keepdims=True)
    s, a = np.nonzero(weights)
    played = a if mdp.stand_in is None else mdp.stand_in[s, a]
    entries = (weights[s, a], (s, s * mdp.actions + played))
    return sparse.csr_array(entries, (mdp.states, weights.size))


def evaluate_policy(mdp: FiniteMDP, policy: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The gain and a bias from each state. The bias is 0 at one state of each closed class."""
    mix = policy_matrix(mdp, policy)
    chain, reward = mix @ mdp.P, mix @ mdp.R.ravel()
    label, recurrent = closed_classes(chain)
    gain, bias = np.zeros(mdp.states), np.zeros(mdp.states)
    system = sparse.eye_array(mdp.states, format="csr") - chain

    # In each closed class, the column of the state whose bias is 0 carries the class's gain.
    _, first, member = np.unique(label[recurrent], return_index=True, return_inverse=True)
    size, anchor = len(member), first[member]
    free = sparse.diags_array((anchor != np.arange(size)).astype(np.float64))
    carrier = sparse.csr_array((np.ones(size), (np.arange(size), anchor)), (size, size))
    x = solve_linear(system[recurrent][:, recurrent] @ free + carrier, reward[recurrent])
    gain[recurrent], bias[recurrent] = x[anchor], free @ x

    if (transient := ~recurrent).any():
        inner, exits = system[transient][:, transient], chain[transient]
        gain[transient] = x[first[0]] if len(first) == 1 else solve_linear(inner, exits @ gain)
        bias[transient] = solve_linear(inner, (reward - gain)[transient] + exits @ bias)
    return gain, bias


def closed_classes(chain: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each state's communicating class, and whether nothing leaves that class."""
    _, label = csgraph.connected_components(chain, connection="strong")
    source, target = chain.nonzero()
    leaky = label[source[label[source] != label[target]]]
    return label, ~np.isin(label, leaky)


def solve_linear(matrix: sparse.csr_array, b: np.ndarray) -> np.ndarray:
    """Solve matrix·x = b. The answer is not finite if the matrix is singular in float64."""
    if len(b) > DIRECT_STATES:
        x, failed = linalg.gmres(matrix, b, rtol=1e-12, restart=40, maxiter=5)
        if not failed:
            return x
    with warnings.catch_warnings(action="ignore", category=linalg.MatrixRankWarning):
        return np.atleast_1d(linalg.spsolve(matrix.tocsc(), b, permc_spec="COLAMD"))
