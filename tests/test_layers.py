"""Imports run one way."""

import ast

from helpers import ROOT

# Each package may import itself and those before it.
LAYERS = [
    "core",
    "mdp",
    "migrations",
    "envs",
    "agents",
    "tabular",
    "deep",
    "baselines",
    "runner",
    "sweeps",
    "reports",
    "certify",
    "experiments",
    "cli",
]


def imported_layers(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "use absolute imports"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, _, rest = (prefix + alias.name).partition(".")
                if package == "olq_torch" and rest:
                    yield rest.partition(".")[0]


def test_no_package_imports_a_later_one():
    package = ROOT / "olq_torch"
    layers = {path: path.relative_to(package).parts[0] for path in package.glob("*/**/*.py")}
    layers[package / "experiments.py"] = "experiments"
    layers[package / "migrations" / "checkpoint_1.py"] = "runner"  # it has to ask the environments
    assert set(layers.values()) == set(LAYERS)
    for path, layer in layers.items():
        allowed = LAYERS[: LAYERS.index(layer) + 1]
        assert set(imported_layers(path.read_text())) <= set(allowed), path


def test_the_check_sees_imports_inside_functions():
    assert list(imported_layers("def f():\n    from olq_torch import cli")) == ["cli"]


def test_the_deep_agents_use_no_numba():
    sources = [path.read_text() for path in (ROOT / "olq_torch" / "deep").glob("*.py")]
    assert sources and not any("numba" in text or "core.jit" in text for text in sources)
