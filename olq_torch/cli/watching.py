"""`olq board`: TensorBoard on an experiment, opened on a screen that can be read at once."""

import contextlib
import logging
import threading
from pathlib import Path
from urllib.parse import quote

from olq_torch.core.errors import InputError

MOST_RUNS = 40  # with more, TensorBoard starts with none of them selected
RELOADING = 'To follow a run live, tick "Reload data" under the gear at the top right of the page.'
EVERY_RUN = "Showing every run."
# No smoothing, which would drag regret down. A learner's seeds share a colour, but not its mean.
SETTINGS = "smoothing=0&runColorGroup=" + quote("regex:(.*/mean|.*/seed)")


def choose_runs(folder: Path, only: str | None) -> tuple[list[str], str]:
    """Folders under `runs`, which need not exist yet, and a sentence on the choice.

    Each learner's mean comes first, then as many of its seeds as there is room for.
    """
    from olq_torch.sweeps.folder import Folder
    from olq_torch.sweeps.plan import plan

    config = Folder.open(folder).config
    cells = [c for c in plan(config) if only is None or only in f"{c.env_label} {c.label}"]
    if not cells:
        raise InputError(f"No learner or environment in {folder} has '{only}' in its name.")
    each = ["mean"] * config.has_means + [f"seed-{seed}" for seed in config.seeds]
    shown, room = cells[:MOST_RUNS], max(MOST_RUNS // len(cells), 1)
    runs = [f"{cell.path}/{name}" for cell in shown for name in each[:room]]
    if len(runs) == len(cells) * len(each):
        return runs, EVERY_RUN
    seeds = sum(name != "mean" for name in each[:room])
    return runs, (
        f"Showing {len(shown)} of {len(cells)} learners, each with its mean over all seeds and "
        f"{seeds} of its {len(config.seeds)} seeds. --only TEXT leaves room for more of a few."
    )


def serve(folder: Path, only: str | None, port: int | None) -> None:
    from tensorboard import program

    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}.")
    arguments, query = ["--logdir", "."], SETTINGS
    if (folder / "config.json").exists():
        runs, sentence = choose_runs(folder, only)
        arguments = ["--logdir_spec", ",".join(f"{run}:runs/{run}" for run in runs)]
        if sentence == EVERY_RUN and only is None:  # which spares each name an ending of "/."
            arguments = ["--logdir", "runs"]
        if any(run.endswith("/mean") for run in runs):
            query += "&runFilter=/mean"
            sentence += " Clear the run filter to see seeds, their histograms and their pictures."
        print(sentence)
    elif only is not None:
        raise InputError(f"--only chooses among an experiment's runs, and {folder} is not one.")
    for logger in ("werkzeug", "tensorboard"):  # or each renewal of a mean would print a warning
        logging.getLogger(logger).setLevel(logging.ERROR)
    with contextlib.chdir(folder):  # since a path with a comma could not be passed
        board = program.TensorBoard()
        arguments += ["--host", "127.0.0.1", "--load_fast", "false", "--reload_interval", "2"]
        board.configure(["olq", *arguments, *(["--port", str(port)] if port is not None else [])])
        try:
            address = board.launch()
        except program.TensorBoardServerException as error:
            raise InputError(f"{error.msg}.") from None
        print(f"Open {address}?{query}\n{RELOADING}\nStop with Ctrl-C.", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            threading.Event().wait()
