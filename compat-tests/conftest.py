"""Fixtures. A test that takes `target`, `start`, `server` or `connection` runs once per target:

memcached   the reference, which proves the test
micad
proxy       mica-proxy in front of one micad

`@pytest.mark.targets("micad", "proxy")` names the targets that a test applies to, and
`@pytest.mark.flags("-m", 8, front=["-c", 30])` the flags of its `server`. A test that arranges its
own servers takes `lab`.
"""

import functools
import shlex
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from harness import Connection, Lab, Server

TARGETS = ("memcached", "micad", "proxy")


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--targets", default=",".join(TARGETS), help="run only these (default: %(default)s)")
    parser.addoption(
        "--micad-flags", default="", help="more flags for every micad: --micad-flags='--mode erew'"
    )
    parser.addoption(
        "--external",
        metavar="HOST:PORT",
        help="run only the tests that name the target `external`, against this server, which they flush",
    )


def pytest_configure(config: pytest.Config) -> None:
    if unknown := _selected_targets(config) - {*TARGETS, "external"}:
        raise pytest.UsageError(f"unknown targets {sorted(unknown)}; choose from {TARGETS}")


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config: pytest.Config) -> None:
    # Tests that share one server cannot run side by side.
    if config.getoption("external"):
        config.option.numprocesses = 0


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "target" in metafunc.fixturenames:
        marker = metafunc.definition.get_closest_marker("targets")
        metafunc.parametrize("target", marker.args if marker else TARGETS)


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    selected = _selected_targets(config)
    unwanted = {item for item in items if not _targets_of(item) & selected}
    config.hook.pytest_deselected(items=list(unwanted))
    items[:] = [item for item in items if item not in unwanted]


@pytest.fixture
def lab(tmp_path: Path, pytestconfig: pytest.Config) -> Iterator[Lab]:
    lab = Lab(tmp_path, shlex.split(pytestconfig.getoption("micad_flags")))
    yield lab
    lab.close()


@pytest.fixture
def start(lab: Lab, target: str) -> Callable[..., Server]:
    """`start(*flags, front=[...])` starts a server of the current target."""
    return functools.partial(lab.start, target)


@pytest.fixture
def server(lab: Lab, target: str, request: pytest.FixtureRequest) -> Server:
    """An empty server."""
    if target == "external":
        host, port = request.config.getoption("external").rsplit(":", 1)
        external = Server(target, (host, int(port)))
        with external.connect() as connection:
            assert connection.ask(b"flush_all") == b"OK"
        return external
    marker = request.node.get_closest_marker("flags")
    return lab.start(target, *marker.args, **marker.kwargs) if marker else lab.start(target)


@pytest.fixture
def connection(server: Server) -> Iterator[Connection]:
    with server.connect() as connection:
        yield connection


def _selected_targets(config: pytest.Config) -> set[str]:
    return {"external"} if config.getoption("external") else set(config.getoption("targets").split(","))


def _targets_of(item: pytest.Item) -> set[str]:
    if isinstance(item, pytest.Function) and "target" in item.fixturenames:
        return {str(item.callspec.params["target"])}
    marker = item.get_closest_marker("targets")
    return set(marker.args if marker else ("micad", "proxy"))
