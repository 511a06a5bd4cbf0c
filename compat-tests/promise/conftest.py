"""A lab for each build."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from harness import Lab

from .builds import RELEASED, TODAY


@pytest.fixture
def labs(tmp_path_factory: pytest.TempPathFactory) -> Iterator[dict[Path, Lab]]:
    labs = {build: Lab(tmp_path_factory.mktemp("lab"), bin_dir=build) for build in (RELEASED, TODAY)}
    yield labs
    try:
        labs[RELEASED].close()
    finally:
        labs[TODAY].close()
