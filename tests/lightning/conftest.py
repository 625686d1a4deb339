import logging

import pytest


@pytest.fixture(autouse=True)
def quietly_in_a_temporary_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    for package in ("lightning.pytorch", "pytorch_lightning"):
        caplog.set_level(logging.WARNING, package)
