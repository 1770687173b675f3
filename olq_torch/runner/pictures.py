"""Small pictures of a run for TensorBoard. Matplotlib would take longer than a short run does."""

from collections.abc import Iterator, Mapping

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from olq_torch.mdp.model import FiniteMDP
from olq_torch.runner.session import Session

MOST_STATES, MOST_ACTIONS = 40, 24
WIDTH, LINE = 280, 15  # of a grid and a line, in pixels; TensorBoard garbles what it must shrink
WHITE, GREY, BLUE, ORANGE = (255, 255, 255), (200, 200, 200), (0, 114, 178), (213, 94, 0)


def draw_tables(session: Session) -> Iterator[tuple[str, np.ndarray]]:
    """The visits and the greedy policy, each with its name. They need a trusted model."""
    model, optimum = session.task.model, session.task.optimum
    if not model or not optimum or session.driver.objection():
        return
    visits, is_best = session.driver.tracker.by_pair()[0], optimum.is_best
    shades = np.log1p(visits) / np.log1p(max(visits.max(), 1))
    panels = {f"Visits, on a log scale up to {visits.max():,}": shades}
    yield "visits", _draw(model, visits, is_best, panels)
    if session.player.lists_policy:
        panels = {"Greedy policy": session.player.agent.policy(), "Optimal actions": 1.0 * is_best}
        yield "policy", _draw(model, visits, is_best, panels)


def _draw(
    model: FiniteMDP, visits: np.ndarray, is_best: np.ndarray, panels: Mapping[str, np.ndarray]
) -> np.ndarray:
    """`panels` has shades [S, A] by title, from 0 for white to 1 for full colour."""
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
    for number, (title, shades) in enumerate(panels.items()):
        top = number * height + LINE + 4
        write(left, top - LINE - 2, title, "lm")
        for row, a in enumerate(actions):
            write(left - 6, top + row * LINE, action_names[row], "rm")
            for column, s in enumerate(states):
                x, y = left + column * cell, top + row * LINE
                full = BLUE if is_best[s, a] else ORANGE
                shade = tuple(round(255 + (part - 255) * shades[s, a]) for part in full)
                colour = shade if model.available[s, a] else GREY
                pen.rectangle((x, y, x + cell, y + LINE), colour, outline=(230, 230, 230))
        bottom = top + len(actions) * LINE
        write(left - 6, bottom, "state", "rm")
        for column in range(0, len(states), label_every):
            write(left + (column + 0.5) * cell, bottom, state_names[column], "mm")
    for number, line in enumerate(legend):
        write(left, height * len(panels) + LINE * number, line, "lm")
    return np.asarray(image)


def _most_played(counts: np.ndarray, most: int) -> list[int]:
    return sorted(np.argsort(-counts, kind="stable")[:most].tolist())
