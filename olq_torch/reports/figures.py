"""The figures' style, fit for a paper. Lines differ in dash as well as in colour."""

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
    "legend.fontsize": 9,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e6e6e6",
    "axes.formatter.use_mathtext": False,
    "text.parse_math": False,  # a label such as $x is text
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}
NARROW = 4.5  # inches. Below this a figure is for one column of a paper, and gets smaller type.
NARROW_STYLE = {
    "font.size": 8,
    "legend.fontsize": 7,
    "legend.labelspacing": 0.2,
    "legend.handletextpad": 0.4,
    "figure.titlesize": "medium",
}


def new_figure(panels: int, width: float | None = None) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(width or max(4.1 * panels, 6.0), 3.8), layout="constrained")
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def line_style(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": DASHES[number % len(DASHES)]}


def label_axes(axes: Any, x: str, y: str, log: bool = False) -> None:
    axes.set_xlabel(x, wrap=True)
    axes.set_ylabel(y, wrap=True)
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
    figure.set_layout_engine(None)  # the PDF keeps the PNG's layout, which saves a pass
    figure.savefig(stem.with_name(f"{stem.name}.pdf"), metadata={"CreationDate": None})
    return png.read_bytes()


def is_narrow(size: tuple[float, float] | None) -> bool:
    return size is not None and size[0] < NARROW


def styled(size: tuple[float, float] | None = None) -> Any:
    return matplotlib.rc_context(STYLE | (NARROW_STYLE if is_narrow(size) else {}))


_WITH_PREFIX = EngFormatter(sep="")


def _short_number(x: float, _: object) -> str:
    return _WITH_PREFIX(x) if abs(x) >= 1000 else f"{x:g}".replace("-", "−")
