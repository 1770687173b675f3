"""What the benchmarks share. Results are kept on disk, so an interrupted one repeats nothing.

They go in `runs/benchmarks`, or in the folder that `OLQ_RESULTS` names. A result is used again
only while the code that it depends on is the same, but for comments, docstrings and layout.
"""

import argparse
import ast
import functools
import hashlib
import inspect
import json
import os
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch

import olq_torch as olq

ROOT = Path(__file__).resolve().parents[2]
SEEDS = (401, 402, 403)  # no default was chosen on these
Measure = Callable[..., Any]

# Read at the start, since a file that is edited during a long run is not the one that is running.
SOURCES = {
    path.relative_to(ROOT).as_posix(): path.read_bytes()
    for folder in ("olq_torch", "deep/benchmarks")
    for path in sorted((ROOT / folder).rglob("*"))
    if path.suffix in (".py", ".toml")
}


def depends_on(*paths: str, but_not: tuple[str, ...] = ()) -> Callable[[Measure], Measure]:
    """The files and folders that a measure's results rest on, beside its own file."""

    def mark(measure: Measure) -> Measure:
        measure.sources = paths, but_not
        return measure

    return mark


def remembered(measure: Measure, *arguments: Any, **options: Any) -> Any:
    """`measure(*arguments, **options)`, once. Unless it says otherwise, it rests on the package."""
    settings = sorted(options.items())
    words = [measure.__name__, *arguments, *(f"{key}={x}" for key, x in settings)]
    mark = _digest(repr([arguments, settings, _code_of(measure)]).encode())
    name = " ".join(map(str, words)).replace("/", "-")[:200]
    path = Path(os.environ.get("OLQ_RESULTS", "runs/benchmarks")) / f"{name} {mark}.json"
    if not path.exists():
        torch.set_num_threads(1)
        result = json.dumps(measure(*arguments, **options))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(result)
    return json.loads(path.read_text())


def command_line(about: str, tasks: Iterable[str], agents: Iterable[str] = ("olq-deep",)) -> Any:
    """The `tasks`, `agent` and `seeds` that were asked for."""
    tasks, parser = list(tasks), argparse.ArgumentParser(description=about.splitlines()[0])
    parser.add_argument("tasks", nargs="*", default=tasks, help=f"any of {', '.join(tasks)}")
    parser.add_argument("--agent", nargs="+", default=["olq-deep"], choices=list(agents))
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    given = parser.parse_args()
    for name in set(given.tasks) - set(tasks):
        parser.error(f"There is no task {name}.")
    return given


def agent_for(env: Any, name: str, seed: int, **options: Any) -> Any:
    return olq.make_agent(name, env.observation_space, env.action_space, seed, **options)


def show(label: str, scores: Iterable[float]) -> None:
    scores = list(scores)
    each = ", ".join(f"{score:.4g}" for score in scores)
    print(f"{label}: {each}; median {statistics.median(scores):.4g}", flush=True)


def _code_of(measure: Measure) -> list[str]:
    paths, but_not = getattr(measure, "sources", (("olq_torch/",), ()))
    own = Path(inspect.getfile(measure)).resolve()
    return [
        _meaning(name, source)
        for name, source in SOURCES.items()
        if ROOT / name == own or (name.startswith(paths) and not name.startswith(but_not))
    ]


@functools.cache
def _meaning(name: str, source: bytes) -> str:
    if not name.endswith(".py"):
        return _digest(source)
    return _digest(ast.unparse(_WithoutDocstrings().visit(ast.parse(source))).encode())


class _WithoutDocstrings(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        return None if isinstance(node.value, ast.Constant) else node


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]
