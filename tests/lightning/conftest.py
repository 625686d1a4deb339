import logging
import warnings
from functools import cache
from importlib import import_module

import pytest


@pytest.fixture(autouse=True, scope="session")
def search_for_plugins_once():
    """Every new Trainer reads the metadata of all installed packages, which outlasts a tiny fit."""
    with pytest.MonkeyPatch.context() as patch:
        for package in ("lightning.fabric", "lightning_fabric"):
            registry = import_module(f"{package}.utilities.registry")
            if hasattr(registry, "entry_points"):
                patch.setattr(registry, "entry_points", cache(registry.entry_points))
        yield


@pytest.fixture(autouse=True)
def quietly_in_a_temporary_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    for package in ("lightning.pytorch", "pytorch_lightning"):
        caplog.set_level(logging.WARNING, package)
    # Lightning's own remarks on torch and on the toy modules.
    for remark in (
        r"`isinstance\(treespec",
        "You defined a `validation_step`",
        "Found .* eval mode",
    ):
        warnings.filterwarnings("ignore", remark)
