"""The interface between a learner and the runner."""

from typing import Any, Protocol, runtime_checkable


@runtime_checkable
class Agent(Protocol):
    """A learner. Its constructor takes `(observation_space, action_space, seed, **options)`.

    The runner also uses these, where an agent has them:

    - `prepare(task, steps)`: before a run, take what the learner's paper treats as given.
    - `diagnostics()`: a dict of numbers to log.
    - `policy()`: the greedy policy as [S, A] probabilities, for exact evaluation and export.
    - `act_batch(observations)`: actions for several environments at once.
    - `advance(world, steps)`: a compiled loop. `CompiledAgent` provides it.
    - `follows_one_trajectory`: if true, several environments at once are refused.
    - `notes`: sentences for the report.
    """

    def act(self, observation: Any, greedy: bool = False) -> Any:
        """An action. With `greedy`: no exploration, and no effect on later learning."""

    def update(
        self,
        observation: Any,
        action: Any,
        reward: float,
        next_observation: Any,
        terminated: bool = False,
        truncated: bool = False,
    ) -> None:
        """Learn from any transition. Nothing follows termination; a time-out still bootstraps."""

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that the agent has learned, as tensors and plain values."""

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on exactly where the agent that gave `state` was."""
