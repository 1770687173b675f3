"""What makes a figure fit for a paper. Lines differ in dash as well as in colour."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullLocator

# Okabe and Ito's palette for colour-blind readers, with grey for its faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
STYLE: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e6e6e6",
    "axes.formatter.use_mathtext": False,
    "text.parse_math": False,  # a label such as $x is text
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}


def new_figure(panels: int, legend_rows: int = 1) -> tuple[Figure, list[Any]]:
    """Margins are set by hand: an automatic layout would draw everything twice."""
    width, legend = max(4.1 * panels, 6.0), 0.22 * legend_rows + 0.1
    height = 3.5 + legend
    figure = Figure(figsize=(width, height))
    margins = {"left": 0.8 / width, "right": 1 - 0.25 / width, "top": 1 - 0.4 / height}
    grid = {**margins, "bottom": (legend + 0.55) / height, "wspace": 0.27}
    return figure, list(figure.subplots(1, panels, squeeze=False, gridspec_kw=grid)[0])


def line_style(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": DASHES[number % len(DASHES)]}


def label_axes(axes: Any, x: str, y: str, log: bool = False) -> None:
    axes.set(xlabel=x, ylabel=y)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_locator(NullLocator())
        if not log:
            axis.set_major_locator(MaxNLocator(5))
        elif axis.get_scale() == "log" and np.ptp(np.log10(axis.get_view_interval())) < 2:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))  # or there may be a single tick
        axis.set_major_formatter(_short_number)


def save(figure: Figure, stem: Path) -> bytes:
    """Write the PNG and the PDF, and return the PNG."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    png = stem.with_name(f"{stem.name}.png")
    figure.savefig(png, dpi=150, pil_kwargs={"compress_level": 3})
    figure.savefig(stem.with_name(f"{stem.name}.pdf"), metadata={"CreationDate": None})
    return png.read_bytes()


def styled() -> Any:
    return matplotlib.rc_context(STYLE)


_WITH_PREFIX = EngFormatter(sep="")


def _short_number(x: float, _: object) -> str:
    return _WITH_PREFIX(x) if abs(x) >= 1000 else f"{x:g}".replace("-", "−")
