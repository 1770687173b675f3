"""Terminal output. Text from users' files is never read as markup."""

import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import typer
from rich import box
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

_VERDICT_STYLES = {
    "holds": "green",
    "violated": "bold red",
    "vacuous": "yellow",
    "not-applicable": "dim",
}
_BARS = "▁▂▃▄▅▆▇█"
MOST_FAILURES = 10
BRIEF_SECONDS = 0.3  # compiling that is over sooner is not worth a line


def console() -> Console:
    # A log file has no width to keep to.
    return Console(
        markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 120
    )


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    from olq_torch.sweeps.sweep import Interrupted

    errors = Console(stderr=True)
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    bar = Progress(*columns, console=errors, transient=True)
    try:
        with bar if errors.is_terminal else nullcontext(), _saying_when_compiling():
            task = bar.add_task("Setting up", total=None)
            yield lambda done, total: bar.update(
                task, description="Learning", completed=done, total=total
            )
    except Interrupted as stop:
        print(stop, file=sys.stderr)
        raise typer.Exit(128 + stop.signal_number) from None


def _saying_when_compiling() -> AbstractContextManager[Any]:
    from numba.core import event

    class Listener(event.Listener):
        began: float | None = None

        def on_start(self, _: Any) -> None:
            now = time.monotonic()
            if self.began is None:
                self.began = now
            elif now - self.began > BRIEF_SECONDS:
                print("Compiling. This is done once for each learner, and then cached.", flush=True)
                self.began = math.inf

        def on_end(self, _: Any) -> None:
            pass

    return event.install_listener("numba:compile", Listener())


def show_json(content: Any) -> None:
    print(json.dumps(content, allow_nan=False))


def show_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], numbers: bool = True
) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_header=any(header), pad_edge=False)
    for column, name in enumerate(header):
        table.add_column(
            Text(name),
            justify="right" if numbers and column else "left",
            overflow="fold",
            no_wrap=column == 0,
        )
    for row in rows:
        table.add_row(*(Text(cell, _VERDICT_STYLES.get(cell, "")) for cell in row))
    console().print(Text(title, "bold"), table)


def show_notes(notes: Iterable[str]) -> None:
    for note in notes:
        console().print(Text.assemble(("Note: ", "bold"), note), soft_wrap=True)


def warn(text: str) -> None:
    print(f"Warning: {text}", file=sys.stderr, flush=True)


def show_digest(digest: Any) -> None:
    for table in digest.tables:
        show_table(*table)
    if len({group.env for group in digest.groups}) == 1 and not console().options.ascii_only:
        _show_curves(digest.groups)
    for verdict in digest.verdicts:
        console().print(verdict, soft_wrap=True)
    show_notes(digest.notes)
    for failure in digest.failures[:MOST_FAILURES]:
        print(f"Error: {failure}", file=sys.stderr)
    if len(digest.failures) > MOST_FAILURES:
        print(f"The report lists all {len(digest.failures)} failures.", file=sys.stderr)


def show_whereabouts(folder: Path, label: str, data: Path) -> None:
    print(f"\n{'Report:':13}{folder / 'report.html'}")
    if data.exists():
        print(f"{label + ':':13}{data}")
    if (folder / "runs").exists():
        print(f"{'TensorBoard:':13}olq board {folder}")


def _show_curves(groups: list[Any]) -> None:
    """Each learner's mean regret over time, scaled to its own final value."""
    import numpy as np

    rows = []
    for group in groups:
        steps, values = group.curve("gap_regret")
        if len(steps):
            mean = np.interp(
                np.linspace(0, steps[-1], 33)[1:], [0, *steps], [0, *values.mean(axis=0)]
            )
            bars = "".join(_BARS[max(math.ceil(8 * x / (mean.max() or 1)) - 1, 0)] for x in mean)
            speed = np.median(group.finals("steps_per_second"))
            rows.append([group.label, bars, f"{speed:,.0f}"])
    if rows:
        show_table(
            "Curves, each on its own scale",
            ["Learner", "Gap regret from step 0 to T", "Steps a second"],
            rows,
        )
