"""Terminal output. Text from users' files is never read as markup."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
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
MOST_FAILURES = 10
STARTING = "Starting (a learner is compiled on its first use)"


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
        with bar if errors.is_terminal else nullcontext():
            task = bar.add_task(STARTING, total=None)
            yield lambda done, total: bar.update(
                task, description="Learning" if done else STARTING, completed=done, total=total
            )
    except Interrupted as stop:
        print(stop, file=sys.stderr)
        raise typer.Exit(128 + stop.signal_number) from None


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
