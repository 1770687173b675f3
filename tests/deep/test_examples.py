"""The programs in `deep/`. Each asserts for itself that its change took effect."""

import importlib

import pytest
from helpers import logged


@pytest.mark.parametrize(
    "name",
    ["own_loss", "dueling_head", "distillation", "prioritised_replay", "dict_torso", "double_q"],
)
def test_example(name, capsys):
    importlib.import_module(f"deep.{name}").main()
    assert capsys.readouterr().out


def test_early_stopping(tmp_path):
    importlib.import_module("deep.early_stopping").main(tmp_path)
    assert any("head_norm" in tag for tag in logged(tmp_path))


def test_export_and_play(tmp_path):
    importlib.import_module("deep.export_and_play").main(300, tmp_path)
    assert (tmp_path / "policy.pt2").exists()
