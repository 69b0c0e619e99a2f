"""Fixtures for the public feeders and studies, which are not part of this repository."""

import os
from pathlib import Path

import pytest


def _folder(variable, content):
    if not os.environ.get(variable):
        pytest.skip(f"set {variable} to a folder of {content}")
    folder = Path(os.environ[variable]).resolve()
    if not folder.is_dir():
        pytest.fail(f"{variable} is {folder}, which is not a folder")
    return folder


@pytest.fixture(scope="session")
def feeders():
    return _folder("COSIM_FEEDERS", "the public IEEE and EPRI feeders")


@pytest.fixture(scope="session")
def studies():
    return _folder("COSIM_STUDIES", "studies on the public feeders")
