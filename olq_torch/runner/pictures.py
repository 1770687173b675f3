"""Small pictures of a run for TensorBoard. Matplotlib would take longer than a short run does."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from olq_torch.mdp.model import FiniteMDP

MOST_STATES, MOST_ACTIONS = 40, 24
WIDTH, LINE = 280, 15  # of a grid and a line, in pixels; TensorBoard garbles what it must shrink
WHITE, GREY, BLUE, ORANGE = (255, 255, 255), (200, 200, 200), (0, 114, 178), (213, 94, 0)


class Panel(NamedTuple):
    title: str
    shades: np.ndarray  # [S, A], from 0 for white to 1 for full colour
    is_wrong: np.ndarray  # [S, A]: orange rather than blue


def visits_picture(model: FiniteMDP, visits: np.ndarray, is_wrong: np.ndarray) -> bytes:
    shades = np.log1p(visits) / np.log1p(max(visits.max(), 1))
    title = f"Visits, on a log scale up to {visits.max():,}"
    return _draw(model, visits, [Panel(title, shades, is_wrong)])


def policy_picture(
    model: FiniteMDP, visits: np.ndarray, policy: np.ndarray, is_wrong: np.ndarray
) -> bytes:
    panels = [
        Panel("Greedy policy", policy, is_wrong),
        Panel("Optimal actions", 1.0 * ~is_wrong, is_wrong),
    ]
    return _draw(model, visits, panels)


def _draw(model: FiniteMDP, visits: np.ndarray, panels: Sequence[Panel]) -> bytes:
    """A column for each state and a row for each action, or for those that were played most."""
    states = _most_played(visits.sum(axis=1), MOST_STATES)
    actions = _most_played(visits.sum(axis=0), MOST_ACTIONS)
    font = ImageFont.load_default(11)
    action_names = [model.action_name(a)[:9] for a in actions]
    state_names = [model.state_name(s)[:9] for s in states]
    left = int(max(map(font.getlength, [*action_names, "state"]))) + 14
    cell = min(WIDTH // len(states), 90)
    height = LINE * (len(actions) + 2) + 10
    legend = ["Each row is an action. Orange: it is not optimal."]
    legend += ["Grey: the state lacks that action."] * (model.stand_in is not None)
    if len(states) < model.states or len(actions) < model.actions:
        legend.append(f"The {len(states)} states and {len(actions)} actions that were played most.")
    image = Image.new("RGB", (left + WIDTH + 20, height * len(panels) + LINE * len(legend)), WHITE)
    pen = ImageDraw.Draw(image)

    def write(x: float, y: float, text: str, anchor: str) -> None:
        pen.text((x, y + LINE / 2), text, fill="black", font=font, anchor=anchor)

    label_every = 1 + int(max(map(font.getlength, state_names)) + 6) // cell
    for number, panel in enumerate(panels):
        top = number * height + LINE + 4
        write(left, top - LINE - 2, panel.title, "lm")
        for row, a in enumerate(actions):
            write(left - 6, top + row * LINE, action_names[row], "rm")
            for column, s in enumerate(states):
                x, y = left + column * cell, top + row * LINE
                colour = _colour(panel, s, a) if model.available[s, a] else GREY
                pen.rectangle((x, y, x + cell, y + LINE), colour, outline=(230, 230, 230))
        bottom = top + len(actions) * LINE
        write(left - 6, bottom, "state", "rm")
        for column in range(0, len(states), label_every):
            write(left + (column + 0.5) * cell, bottom, state_names[column], "mm")
    for number, line in enumerate(legend):
        write(left, height * len(panels) + LINE * number, line, "lm")
    buffer = io.BytesIO()
    image.quantize(64, Image.Quantize.FASTOCTREE).save(buffer, "png")
    return buffer.getvalue()


def _most_played(counts: np.ndarray, most: int) -> list[int]:
    return sorted(np.argsort(-counts, kind="stable")[:most].tolist())


def _colour(panel: Panel, s: int, a: int) -> Any:
    full = ORANGE if panel.is_wrong[s, a] else BLUE
    return tuple(round(255 + (part - 255) * panel.shades[s, a]) for part in full)
