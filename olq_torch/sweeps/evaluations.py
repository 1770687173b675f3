"""What is kept of a run's final evaluation, so that a report can pair it with a rule's."""

from typing import Any

from olq_torch.runner.session import Session


def describe_evaluation(session: Session) -> dict[str, Any] | None:
    """As plain values. None if it was exact, and the policy cannot be drawn."""
    found, kept = session.evaluator.latest, dict[str, Any]()
    for name, table in (("blocks", found.blocks), ("times", found.times)):
        if table is not None:
            kept[name] = [[float(f"{x:.10g}") for x in row] for row in table.T.tolist()]
    if found.returns and found.blocks is None:
        kept |= {"returns": found.returns, "lengths": found.lengths}
    if visits := session.evaluator.visits(session.steps):
        kept["visits"] = visits
    return kept or None
