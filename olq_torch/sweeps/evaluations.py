"""What is kept of a run's final evaluation, so that a report can pair it with a rule's."""

from typing import Any

from olq_torch.runner.session import Session


def describe_evaluation(session: Session) -> dict[str, Any] | None:
    """As plain values. None if it was exact, and the policy cannot be drawn."""
    found, kept = session.evaluator.latest, dict[str, Any]()
    if found.blocks is not None:
        kept["blocks"] = [
            [float(f"{x:.10g}") for x in env_index] for env_index in found.blocks.T.tolist()
        ]
        if found.times is not None:
            kept["times"] = [[float(f"{x:.10g}") for x in row] for row in found.times.T.tolist()]
    elif found.returns:
        kept |= {"returns": found.returns, "lengths": found.lengths}
    if visits := session.evaluator.visits(session.steps):
        kept["visits"] = visits
    return kept or None
