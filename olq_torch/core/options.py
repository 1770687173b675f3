"""Validated options: one definition gives the type, the default, the help and the message."""

import enum
import math
import numbers
import os
import sys
import tomllib
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from olq_torch.core import limits
from olq_torch.core.errors import InputError, brief, unknown

Count = Annotated[int, Field(ge=1, le=limits.STEPS)]
Horizon = Annotated[int, Field(ge=1, le=limits.HORIZON)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Probability = Annotated[float, Field(ge=0, le=1)]
Fraction = Annotated[float, Field(gt=0, le=1)]
Risk = Annotated[float, Field(gt=0, lt=1)]


class Options(BaseModel):
    """Base of every set of options. The string under a field is its help text."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    former_defaults: ClassVar[dict[str, Any]] = {}
    """What an option meant in stored runs that do not name it, where that is not its default.

    Format 1 kept only the options that the user gave, and no format names options added later.
    """

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Options from a file, with the values that those which it leaves out had at the time."""
        return {**cls.former_defaults, **stored}

    @classmethod
    def from_config(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Options from a config, which may have been written for an earlier release."""
        return dict(given)

    @model_validator(mode="before")
    @classmethod
    def _refuse_booleans_as_numbers(cls, given: Any) -> Any:
        # Left alone, pydantic reads `steps = true` as one step.
        for key, value in given.items() if isinstance(given, Mapping) else ():
            field = cls.model_fields.get(key)
            if isinstance(value, bool) and field and not _takes_booleans(field.annotation):
                raise ValueError(f"{key} cannot be true or false")
        return given

    @classmethod
    def parse(cls, given: Mapping[str, Any], owner: str) -> Self:
        """Validate `given`; `owner` says in messages whose options these are."""
        for key in given:
            if key not in cls.model_fields and cls.model_config["extra"] == "forbid":
                raise unknown(f"{owner} option", str(key), cls.model_fields)
        plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in given.items()}
        try:
            return cls.model_validate(plain)
        except ValidationError as error:
            fault = error.errors()[0]
            reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            key = str(fault["loc"][0]) if fault["loc"] else ""
            culprit = f" {key} = {brief(plain[key])}" if key in plain else f" {key}".rstrip()
            raise InputError(f"Bad {owner} option{culprit}: {reason}.") from None


def _takes_booleans(annotation: Any) -> bool:
    return annotation is bool or bool(set(get_args(annotation)) & {bool, Literal[False]})


def parse_settings(assignments: Sequence[str]) -> dict[str, Any]:
    """From `KEY=VALUE` strings. A value is read as TOML, and failing that as a string."""
    settings = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise InputError(f"--set takes KEY=VALUE, not {brief(assignment)}.")
        text = text.lower() if text in ("True", "False") else text
        try:
            settings[key] = tomllib.loads(f"x = {text}")["x"]
        except (ValueError, RecursionError):
            settings[key] = text
    return settings


def check_seed(seed: object) -> int:
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise InputError(f"A seed must be a whole number, 0 or more, not {brief(seed)}.")
    return int(seed)


def plain_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """For files and logs. A function or a class becomes `module:name`, and an object `<Type>`."""
    return {str(key): _plain(value) for key, value in options.items()}


def is_placeholder(value: Any) -> bool:
    """Whether `plain_options` wrote this for something that no name can bring back."""
    return isinstance(value, str) and value.startswith("<") and value.endswith(" of your own>")


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return _plain(value.tolist())
    if isinstance(value, enum.Enum):
        return _plain(value.value)
    if isinstance(value, float) and not math.isfinite(value):
        return f"<{value} of your own>"
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return plain_options(value)
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    module, name = getattr(value, "__module__", ""), getattr(value, "__qualname__", "")
    if name and getattr(sys.modules.get(module), name, None) is value:
        return f"{module}:{name}"
    return f"<{getattr(value, '__name__', type(value).__name__).strip('<>')} of your own>"
