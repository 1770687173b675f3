"""What a tabular learner knows about the actions that each state has."""

from typing import Any

import numpy as np
import torch

MOST_PAIRS = 2**28  # no table this large fits in memory, so masks are obeyed but not remembered
_ARRAYS = ("missing", "absent", "told", "varies", "restricted")


class ActionSets:
    """A model gives all the sets at once. Masks give them one visit at a time."""

    def __init__(self, states: int, actions: int) -> None:
        rows = states if states * actions <= MOST_PAIRS else 0
        self.missing = np.zeros((rows, actions), bool)  # at the state's latest visit
        self.absent = np.zeros((rows, actions), bool)  # at every visit
        self.told = np.zeros(rows, bool)
        self.varies = np.zeros(rows, bool)  # the state has been seen with different masks
        self.pairs = states * actions  # or fewer, if a model says so
        self.restricted = np.zeros(1, bool)  # has any action been missing? For compiled code.
        self.in_use = False

    def take_model(self, available: np.ndarray) -> np.ndarray:
        """Returns the states whose sets have changed."""
        changed = np.flatnonzero((self.missing == available).any(axis=1))
        self.missing[:] = self.absent[:] = ~available
        self.told[:], self.pairs, self.in_use = True, int(available.sum()), True
        self.varies[:], self.restricted[0] = False, not available.all()
        return changed

    def see(self, s: int, mask: np.ndarray | None) -> bool:
        """Take in a visit, and say whether the set changed. No mask means all that s has had."""
        if (mask is None and not self.in_use) or s >= len(self.told):
            return False
        missing = self.absent[s] if mask is None else ~mask
        changed = missing.tobytes() != self.missing[s].tobytes()
        if changed:
            self.missing[s], self.restricted[0] = missing, True
            self.absent[s] = missing & self.absent[s] if self.told[s] else missing
            self.varies[s] = self.told[s]
        if mask is not None:
            self.told[s] = self.in_use = True
        return changed

    def known(self, s: int) -> np.ndarray:
        """The actions that s is known to have: all, until something says otherwise."""
        return ~self.absent[s] if s < len(self.told) else np.ones(self.absent.shape[1], bool)

    def state_dict(self) -> dict[str, Any] | None:
        if not self.in_use:
            return None
        arrays = {name: torch.from_numpy(getattr(self, name).copy()) for name in _ARRAYS}
        return {"pairs": self.pairs} | arrays

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in _ARRAYS:
            setattr(self, name, state[name].numpy().copy())
        self.pairs, self.in_use = state["pairs"], True
