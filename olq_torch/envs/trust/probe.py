"""Trying a model out before a run, by steering a copy of the environment through all of it."""

from typing import Any, NamedTuple

import numpy as np

from olq_torch.core.errors import InputError
from olq_torch.envs import calls
from olq_torch.envs.layers import time_limit
from olq_torch.envs.mask_sources import find_mask, mask_method
from olq_torch.envs.masks import joint_masks, read_mask
from olq_torch.envs.rules import finite_reward
from olq_torch.envs.snapshot import snapshot
from olq_torch.envs.spaces import Indexer
from olq_torch.envs.trust.evidence import Evidence
from olq_torch.mdp.graph import state_graph, steps_from

MOST_PAIRS = 20_000
LEAST_STEPS, MOST_STEPS = 3000, 60_000
ROUND = 250  # steps between plans
TRIES = 40  # of each pair that are worth waiting for, to judge its chances
RARE = 0.01  # an outcome less likely than this need not be seen


class Report(NamedTuple):
    objection: str  # why the model is wrong, if it is
    is_complete: bool  # all that can be reached was tried
    is_exact: bool  # and simulating the model is the same as stepping the environment
    allowed: np.ndarray  # [S, A], as the environment's masks had it
    gives_masks: bool


def probe(env: Any, evidence: Evidence, time_outs: bool, masks: bool) -> Report | None:
    """`env` is used up. `time_outs` and `masks` say whether a run would heed those.

    None if the environment raised an error, which proves nothing: a run may never go there.
    """
    with calls.sparing_global_streams():
        walk = _Walk(env, evidence, time_outs, masks)
        before = walk.state_after_reset()
        complete = False
        # A limit that the run would lift must be passed here, and by far.
        least = max(LEAST_STEPS, 0 if time_outs else 3 * (time_limit(env) or 0))
        for steps in range(ROUND, MOST_STEPS + 1, ROUND):
            if not walk.play(ROUND):
                return None
            if objection := evidence.objection() if steps >= LEAST_STEPS else "":
                break
            complete, least_tries = walk.progress()
            patience = 4 if evidence.unlisted_reward else 1  # a mean takes longer to judge
            enough = least_tries >= TRIES * patience**2 or steps >= 3 * LEAST_STEPS * patience
            if complete and enough and steps >= least:
                break
        remembers = before is None or walk.state_after_reset() != before
    return Report(
        objection=objection,
        is_complete=complete and steps >= least,
        is_exact=complete and not remembers and not evidence.unlisted_reward,
        allowed=walk.allowed,
        gives_masks=walk.saw_a_mask,
    )


class _Walk:
    def __init__(self, env: Any, evidence: Evidence, time_outs: bool, masks: bool) -> None:
        model = evidence.model
        self._env, self._model, self._time_outs, self._masks = env, model, time_outs, masks
        self._limit = time_limit(env) if time_outs else None
        self._states, self._actions = Indexer(env.observation_space), Indexer(env.action_space)
        self.evidence = evidence
        self.allowed = model.available.copy()
        self._masked = np.zeros(model.states, bool)  # states whose mask has been seen
        self.saw_a_mask, self._method = False, mask_method(env)
        self._rng = np.random.default_rng(0)
        self._s = self._age = 0

    def state_after_reset(self) -> str | None:
        """If this changes, the environment remembers something that no model of it holds."""
        self._restart(seed=0)
        state = snapshot(self._env)
        return None if state is None else repr(_with_lists(state))

    def play(self, steps: int) -> bool:
        """Returns False if the environment failed."""
        wanted, later = self._plan()
        try:
            for _ in range(steps):
                s = self._s
                scores = (wanted[s] + later[s]) * (1 + 0.05 * self._rng.random(len(later[s])))
                a = int(np.where(self.allowed[s], scores, -1).argmax())
                wanted[s, a], later[s, a] = wanted[s, a] / 2, later[s, a] * 0.9  # so as to move on
                self._step(s, a)
        except InputError as error:  # an observation outside the space, say
            self.evidence.contradict(str(error).rstrip("."))
        except Exception:  # whatever a user's environment raises
            return False
        return True

    def progress(self) -> tuple[bool, float]:
        """Whether everything in reach was seen, and the fewest tries of a pair in reach."""
        evidence, model = self.evidence, self._model
        moves = state_graph(model.continuing, self.allowed)
        depth = steps_from(moves, model.start > 0)
        in_reach = (depth < (self._limit or np.inf))[:, None] & self.allowed
        least_tries = evidence.tries()[in_reach].min()
        return bool(least_tries and not self._unseen()[in_reach].any()), least_tries

    def _unseen(self) -> np.ndarray:
        """[S, A]: whether a pair has an outcome that is neither rare nor seen."""
        evidence = self.evidence
        rows = evidence.rows[(evidence.counts == 0) & (evidence.chances >= RARE)]
        return np.isin(np.arange(self.allowed.size), rows).reshape(self.allowed.shape)

    def _plan(self) -> tuple[np.ndarray, np.ndarray]:
        """[S, A] twice: how much a pair is wanted itself, and for where it leads."""
        tries = self.evidence.tries()
        wanted = (self._unseen() | (tries == 0)) + 0.1 / (1 + tries) ** 2
        ahead = np.zeros(len(tries))  # the most that is wanted from each state on
        for _ in range(60):
            later = 0.95 * (self._model.P @ ahead).reshape(wanted.shape)
            ahead = np.where(self.allowed, np.maximum(wanted, later), 0).max(axis=1)
        return wanted, later

    def _step(self, s: int, a: int) -> None:
        action = self._actions.element(a)
        observation, reward, terminated, truncated, info = calls.step(self._env, action)
        self._age += 1
        s2 = 0 if terminated else self._states.index(observation)
        self.evidence.add_step(s, a, finite_reward(reward, self._age), s2, terminated)
        truncated &= self._time_outs
        if not terminated:
            self.evidence.add_clock(self._age, self._limit, truncated)
        if terminated or truncated:
            self._restart()
        else:
            self._arrive(s2, observation, info)

    def _restart(self, seed: int | None = None) -> None:
        observation, info = calls.reset(self._env, seed)
        self._age = 0
        self._arrive(self._states.index(observation), observation, info)
        self.evidence.add_start(self._s)

    def _arrive(self, s: int, observation: Any, info: dict[str, Any]) -> None:
        self._s = s
        offered = find_mask(observation, info, self._method if self._masks else None, False)
        self.saw_a_mask |= offered is not None or self._method is not None
        mask = read_mask(offered, self._actions) if self._masks else None
        mask = joint_masks(mask, self._actions)
        if mask is None:
            return
        if not self._masked[s] and not (mask & ~self.allowed[s]).any():
            self.allowed[s], self._masked[s] = mask, True
        self.evidence.add_mask(s, mask, self.allowed[s])


def _with_lists(frozen: Any) -> Any:
    if isinstance(frozen, list):
        return list(map(_with_lists, frozen))
    return frozen.tolist() if hasattr(frozen, "tolist") else frozen
