"""Importing what a `module:name` string stands for, and telling our own parts from other code."""

import importlib
import importlib.util
import itertools
import re
import sys
from collections.abc import Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from olq_torch.core.errors import InputError, brief, unknown


def is_import_path(value: Any) -> bool:
    """Whether `import_object` would import something for this value."""
    return isinstance(value, str) and value.partition(":")[2].isidentifier()


def built_in_part(path: str) -> Any:
    """The part that `path` names if it is a built-in one, and otherwise None.

    These are all that a stored file may name without its user's consent. A deep part goes by its
    public name, so it is still found after it has moved to another module.
    """
    module, _, name = path.partition(":")
    if re.fullmatch(r"olq_torch\.deep(\.\w+)*", module):
        deep = importlib.import_module("olq_torch.deep")
        return getattr(deep, name) if name in deep.__all__ else None
    if re.fullmatch(r"torch\.optim(\.\w+)?", module):
        optim = importlib.import_module("torch.optim")
        found = getattr(optim, name, None)
        return found if isinstance(found, type) and issubclass(found, optim.Optimizer) else None
    is_rule = re.fullmatch(r"olq_torch\.envs\.built_in\.\w+:usual_rule", path)
    if is_rule and importlib.util.find_spec(module):
        return getattr(importlib.import_module(module), name, None)
    return None


def import_object(path: str) -> Any:
    """The object that `module:Name` names."""
    if not is_import_path(path):
        raise InputError(f"Expected 'module:Name', not {brief(path)}.")
    if part := built_in_part(path):
        return part
    module_name, _, name = path.partition(":")
    module = import_module(module_name)
    if not hasattr(module, name):
        raise unknown(f"name in {module_name}", name, (n for n in dir(module) if n[0] != "_"))
    return getattr(module, name)


def import_module(name: str) -> Any:
    """Import a module. If it is not installed, look in the working directory."""
    try:
        _find_package(name)
        return importlib.import_module(name)
    except (ImportError, SyntaxError, ValueError, TypeError) as error:
        raise InputError(f"Cannot import {brief(name)}: {error}.") from None


def module_locations(name: str) -> Iterator[Path]:
    """Where each package on the way to a module lies, and then the module, as far as they exist.

    A package is imported only once its location has been yielded, so the caller can stop in time.
    """
    for prefix in itertools.accumulate(name.split("."), "{}.{}".format):
        try:
            spec = importlib.util.find_spec(prefix) or PathFinder.find_spec(prefix, [_here()])
        except (ImportError, SyntaxError, ValueError):
            return
        if spec is None:
            return
        yield from map(Path, spec.submodule_search_locations or ())
        if spec.has_location:
            yield Path(str(spec.origin))
        _find_package(name)


def _find_package(name: str) -> None:
    """Put the working directory on the path, but only if that is where the module's package is."""
    package = name.partition(".")[0]
    is_known = package in sys.modules or importlib.util.find_spec(package)
    if not is_known and PathFinder.find_spec(package, [_here()]):
        sys.path.append(_here())


def _here() -> str:
    return str(Path.cwd())
