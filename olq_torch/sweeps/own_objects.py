"""Python objects in a config, such as a notebook's functions and environments.

The config keeps a name for each. The objects travel to the workers in memory, and are never stored.
"""

import copy
import math
import os
import pickle
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import cloudpickle
import gymnasium
import numpy as np

from olq_torch.core.errors import InputError
from olq_torch.core.options import is_placeholder, plain_options

_PLACES = ("env", "agents", "grid")  # the keys of a config that may hold objects


class OwnObjects:
    def __init__(self) -> None:
        self._objects: dict[str, Any] = {}
        self._specs: dict[str, Any] = {}  # of registered environments
        self._packed: bytes | None = None

    def detach(self, raw: Mapping[str, Any]) -> dict[str, Any]:
        """`raw` with a name in place of each object."""
        return {key: self._named(x) if key in _PLACES else x for key, x in raw.items()}

    def collect(
        self, envs: Iterable[Mapping[str, Any]], agents: Iterable[Mapping[str, Any]]
    ) -> None:
        """Add what these options refer to by name, and a new process would not find."""
        envs = list(envs)
        for text in strings_in([*envs, *agents]):
            if (found := _in_main(text)) is not text:
                self._objects.setdefault(text, found)
        names = {str(env["name"]).removeprefix("__main__:") for env in envs}
        for env_id, spec in gymnasium.registry.items():
            if names & {env_id, env_id.rpartition("-v")[0]}:
                self._specs[env_id] = copy.copy(spec)
                self._specs[env_id].entry_point = _in_main(spec.entry_point)

    def attach(self, value: Any) -> Any:
        """Options with the objects back in place."""
        self._unpack()
        if isinstance(value, dict):
            return {key: self.attach(item) for key, item in value.items()}
        if type(value) in (list, tuple):
            return type(value)(map(self.attach, value))
        if is_placeholder(value) and value not in self._objects:
            raise InputError(
                f"This experiment uses {value}, which is not stored with it. "
                "Carry on from Python, with run_experiment(config, out, resume=True)."
            )
        return self._objects.get(value, value) if isinstance(value, str) else value

    def pack(self) -> None:
        """Make ready for other processes, or say why that cannot be done."""
        try:
            self._packed = cloudpickle.dumps((self._objects, self._specs))
        except (pickle.PickleError, TypeError, ValueError, RuntimeError) as error:
            if self._objects:
                raise InputError(f"The config's objects cannot go to a worker: {error}.") from None

    def __getstate__(self) -> dict[str, Any]:
        return {"_objects": {}, "_specs": {}, "_packed": self._packed}

    def _unpack(self) -> None:
        """In a worker, and only when they are needed, so that a failure is that run's error."""
        if self._packed and not self._objects and not self._specs:
            self._objects, self._specs = cloudpickle.loads(self._packed)
            gymnasium.registry.update(self._specs)

    def _named(self, value: Any) -> Any:
        if isinstance(value, np.generic | os.PathLike | range):
            value = plain_options({"": value})[""]
        if isinstance(value, Mapping):
            return {key: self._named(item) for key, item in value.items()}
        if type(value) in (list, tuple):
            return type(value)(map(self._named, value))
        is_finite_number = isinstance(value, float) and math.isfinite(value)
        if value is None or is_finite_number or type(value) in (bool, int, str):
            return value
        name = plain_options({"": value})[""]
        if not isinstance(name, str) or not callable(value):
            name = f"<{type(value).__name__} of your own>"
        first, number = name, 1
        while self._objects.setdefault(name, value) is not value:
            number += 1
            name = first.replace(" of your own>", f" {number} of your own>")
        return name


def strings_in(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from strings_in(item)
    elif isinstance(value, str):
        yield value


def _in_main(value: Any) -> Any:
    """The object that `__main__:name` stands for, or else `value` itself."""
    if isinstance(value, str) and value.startswith("__main__:"):
        return getattr(sys.modules["__main__"], value.removeprefix("__main__:"), value)
    return value
