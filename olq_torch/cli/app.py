"""The commands and their flags."""

import atexit
import gc
import io
import os
import re
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from olq_torch.core.errors import DivergenceError, InputError

app = typer.Typer(
    help="Optimistic Q-learning: regret experiments, deep agents, and checks of the paper.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ENV_HELP = "A built-in name, a Gymnasium id, or an MDP file (.json, .npz, .csv)."
Env = Annotated[str, Argument(help=ENV_HELP)]
Steps = Annotated[str | None, Option(metavar="N", help="Steps of each run; 1e6 works.")]
Seeds = Annotated[str | None, Option(metavar="K", help="How many seeds, or a list such as 3,5,8.")]
Jobs = Annotated[int | None, Option(metavar="J", help="Runs at one time. Default: all cores.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="agent.KEY, env.KEY or a top-level config key."),
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Default: a new folder in runs/.")]
Horizon = Annotated[int | None, Option(metavar="H", help="Default: the one with the least H/p.")]
Objective = Annotated[
    str | None,
    Option(metavar="O", help="per-step, for a system that never stops, or per-episode."),
]
Duration = Annotated[
    str | None,
    Option(metavar="KEY", help="The key of info for a step's time, or false to count steps."),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON, and nothing else.")]


@app.command()
def run(
    config: Annotated[str | None, Argument(help="A TOML file, or a name from `olq list`.")] = None,
    env: Annotated[str | None, Option(metavar="E", help=ENV_HELP)] = None,
    agent: Annotated[list[str] | None, Option(metavar="A", help="Repeat it to compare.")] = None,
    rule: Annotated[
        list[str] | None,
        Option(metavar="MODULE:FUNCTION", help="A rule to beat: a function of one observation."),
    ] = None,
    objective: Objective = None,
    duration: Duration = None,
    steps: Steps = None,
    seeds: Seeds = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    out: Out = None,
) -> None:
    """Run an experiment, and write its report."""
    from olq_torch.cli import display
    from olq_torch.sweeps import sweep
    from olq_torch.sweeps.config import build_config, read_config

    if config is None and env is None:
        raise InputError("Name a config or an environment, as in: olq run --env inventory")
    raw = read_config(config) if config else {}
    given = _overrides(settings, steps, seeds, objective=objective, duration=duration)
    resolved = build_config(raw, env, agent or (), given, rule or ())
    out = out or _new_folder(config or resolved.env.name)
    with display.progress_bar() as progress:
        sweep.start(resolved, out, sweep.Workers(jobs, scheduler, progress, display.warn))
    _conclude([out], out)


@app.command()
def resume(
    folder: Annotated[Path, Argument(metavar="DIR")],
    steps: Annotated[str | None, Option(metavar="N", help="Extend each run to N steps.")] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Finish or extend an experiment, from its checkpoints."""
    from olq_torch.cli import display
    from olq_torch.sweeps import sweep

    with display.progress_bar() as progress:
        total = _overrides(None, steps, None).get("steps")
        sweep.resume(folder, total, sweep.Workers(jobs, scheduler, progress, display.warn))
    _conclude([folder], folder)


@app.command()
def report(
    folders: Annotated[list[Path], Argument(metavar="DIR...")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Default: the folder, or a new one.")
    ] = None,
    learner: Annotated[
        list[str] | None, Option(metavar="L", help="Show only this one. Repeat it for more.")
    ] = None,
    measure: Annotated[
        str | None, Option(metavar="M", help="Such as gap_regret, regret or eval_return.")
    ] = None,
    baseline: Annotated[
        str | None, Option(metavar="L", help="Over several environments, give ratios to this one.")
    ] = None,
    size: Annotated[str | None, Option(metavar="WxH", help="Of each figure, in inches.")] = None,
    titles: Annotated[bool, Option(help="Titles on the figures.")] = True,
    slopes: Annotated[bool, Option(help="Fitted slopes in the legends.")] = True,
) -> None:
    """Write the report of one experiment, or of several together."""
    from olq_torch.reports.options import ReportOptions

    given = {"learners": learner, "measure": measure, "baseline": baseline, "size": size}
    options = ReportOptions.parse(given | {"titles": titles, "slopes": slopes}, "report")
    folders = list(dict.fromkeys(folders))
    out = out or (folders[0] if len(folders) == 1 else _new_folder("comparison"))
    _conclude(folders, out, options)


@app.command()
def evaluate(
    policy: Annotated[
        str, Argument(help="An experiment's folder, a file of save_agent, or MODULE:FUNCTION.")
    ],
    against: Annotated[
        str | None,
        Option(metavar="POLICY", help="Another, or a learner in the folder, to pair it with."),
    ] = None,
    env: Annotated[
        str | None, Option(metavar="E", help="One of the folder's environments, or any other.")
    ] = None,
    learner: Annotated[
        list[str] | None, Option(metavar="L", help="Only this one. Repeat it for more.")
    ] = None,
    seeds: Annotated[
        str | None, Option(metavar="K", help="Only the first K runs of each, or a list of seeds.")
    ] = None,
    steps: Annotated[str, Option(metavar="N", help="Steps for each policy; 1e6 works.")] = "100000",
    seed: Annotated[int, Option(metavar="S", help="Of the evaluation's random numbers.")] = 0,
    objective: Objective = None,
    duration: Duration = None,
    settings: Annotated[list[str] | None, Option("--set", metavar="env.KEY=VALUE")] = None,
    as_json: AsJson = False,
) -> None:
    """Score policies by playing them, with 95% intervals."""
    from olq_torch.cli import display, scoring

    given = _overrides(settings, steps, seeds, duration=duration)
    how = {"steps": given.pop("steps"), "seed": seed, "objective": objective}
    how |= {} if duration is None else {"duration": given.pop("duration")}
    chosen_seeds = given.pop("seeds", None)
    (env_options,) = _by_scope(given, "env")
    request = scoring.Request(policy, against, env, env_options, learner or [], chosen_seeds)
    scores = scoring.score_all(request, how)
    display.show_json(scoring.as_plain(scores)) if as_json else scoring.show(scores)


@app.command()
def board(
    folder: Annotated[Path, Argument(metavar="DIR")],
    only: Annotated[
        str | None, Option(metavar="TEXT", help="Learners or environments with this in their name.")
    ] = None,
    port: Annotated[
        int | None, Option(metavar="P", min=0, max=65535, help="Default: 6006.")
    ] = None,
) -> None:
    """Watch an experiment in TensorBoard, starting with each learner's mean."""
    from olq_torch.cli import watching

    watching.serve(folder, only, port)


@app.command()
def inspect(
    env: Env,
    horizon: Horizon = None,
    settings: Annotated[list[str] | None, Option("--set", metavar="env.KEY=VALUE")] = None,
    policy: Annotated[Path | None, Option(metavar="CSV", help="Save the optimal policy.")] = None,
    as_json: AsJson = False,
) -> None:
    """Solve an MDP, and find its frequent state."""
    from olq_torch.cli import display, inspection
    from olq_torch.core.options import parse_settings

    (options,) = _by_scope(parse_settings(settings or ()), "env")
    facts = inspection.inspect_mdp(env, options, horizon, policy)
    display.show_json(facts) if as_json else inspection.show(facts)


@app.command()
def certify(
    env: Env,
    horizon: Horizon = None,
    steps: Steps = None,
    seeds: Seeds = None,
    settings: Settings = None,
    deep_steps: Annotated[
        int | None, Option(metavar="N", help="Also measure olq-deep's optimism.")
    ] = None,
    reward_range: Annotated[
        str | None,
        Option(metavar="LOW,HIGH", help="With no model: where all rewards lie. It is required."),
    ] = None,
    states: Annotated[
        int | None, Option(metavar="N", help="With no model: at most N states can be reached.")
    ] = None,
    strict: Annotated[bool, Option("--strict", help="Exit with 1 if a claim is violated.")] = False,
    as_json: AsJson = False,
    out: Out = None,
) -> None:
    """Check the paper's claims on an MDP. With no model, bound a learned policy's gap."""
    from olq_torch.cli import certification
    from olq_torch.tabular.options import PaperOptions

    rewards = reward_range and f"[{reward_range.strip('[]()')}]"
    flags = {"horizon": horizon, "reward_range": rewards}
    flagged = [f"agent.{key}={x}" for key, x in flags.items() if x is not None]
    given = _overrides([*(settings or ()), *flagged], steps, seeds)
    lengths = {key: given.pop(key) for key in ("steps", "seeds") if key in given}
    env_options, options = _by_scope(given, "env", "agent")
    PaperOptions.parse(options, "agent")
    options |= {} if states is None else {"states": states}
    out = out or _new_folder(f"certify-{Path(env).stem}")
    violated = certification.certify(
        env, env_options, out, as_json, deep_steps=deep_steps, **lengths, **options
    )
    if strict and violated:
        raise typer.Exit(1)


@app.command("list")
def list_names(
    name: Annotated[str | None, Argument(help="An agent, an environment, or `config`.")] = None,
) -> None:
    """List the agents, environments and configs, or the options of one."""
    from olq_torch.cli import listing

    listing.show_options(name) if name else listing.show_all()


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # runs are what we spread over the cores
    # Importing torch makes a million lasting objects. Searching them for garbage, again and
    # again and once more at exit, would take a third of a short run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a legacy code page lacks ρ and the like
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="olq")
    except (InputError, DivergenceError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError | PermissionError | NotADirectoryError) else 1)


def _conclude(folders: list[Path], out: Path, options: Any = None) -> None:
    from olq_torch.certify.page import certificate_sections
    from olq_torch.cli import display
    from olq_torch.reports.report import write_report

    digest = write_report(folders, out, certificate_sections, options)
    display.show_digest(digest)
    display.show_whereabouts(out, "Results", folders[0] / "summary.json")
    if digest.failures:
        raise typer.Exit(1)


def _overrides(
    settings: list[str] | None, steps: str | None, seeds: str | None, **flags: str | None
) -> dict[str, Any]:
    """The values of `--set`, and then those of the flags that were given."""
    from olq_torch.core.options import parse_settings

    seeds = f"[{seeds.strip('[]')}]" if seeds and "," in seeds else seeds
    flags |= {"steps": steps, "seeds": seeds}
    return parse_settings(
        [*(settings or ()), *(f"{k}={v}" for k, v in flags.items() if v is not None)]
    )


def _by_scope(settings: dict[str, Any], *scopes: str) -> list[dict[str, Any]]:
    options: dict[str, dict[str, Any]] = {scope: {} for scope in scopes}
    for key, value in settings.items():
        scope, _, option = key.partition(".")
        if scope not in scopes or not option:
            raise InputError(
                f"Here --set takes {' or '.join(f'{s}.KEY' for s in scopes)}, not {key}."
            )
        options[scope][option] = value
    return list(options.values())


def _new_folder(subject: str) -> Path:
    stem = re.sub(r"[^\w-]+", "_", Path(subject).stem)[:60] + time.strftime("-%Y%m%d-%H%M%S")
    candidates = (Path("runs", stem + f"-{n}" * (n > 1)) for n in range(1, 10_000))
    return next(path for path in candidates if not path.exists())
