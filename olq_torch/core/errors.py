"""The library's exceptions, and helpers that keep their messages short."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A mistake in what the user gave us. The command line prints it and exits with 2."""


class DivergenceError(ArithmeticError):
    """A reward, an observation or a loss stopped being a usable number during a run."""


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """An error for a name that is not among `known`, offering the nearest one."""
    choices = sorted(known)
    nearest = difflib.get_close_matches(name.lower(), choices, n=1, cutoff=0.5)
    hint = f"Did you mean '{nearest[0]}'?" if nearest else f"Known: {', '.join(choices) or 'none'}."
    return InputError(f"Unknown {kind} {brief(name)}. {hint}")


def brief(value: object) -> str:
    """`repr`, cut to fit in a one-line message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
