"""The release's own tests of `mica::Client` and the tool, compiled against today's library."""

import json
import os
import subprocess

import pytest

from harness import REPOSITORY

from .builds import RELEASED_SOURCE, TODAY, WORK

CRATES = {"futures_executor", "mica", "serde_json", "tempfile"}


def libraries():
    """What cargo has just built. A package of their own would make the tests build it all again."""
    for line in (WORK / "artifacts.json").read_text().splitlines():
        message = json.loads(line)
        for path in message.get("filenames", []):
            if path.endswith(".rlib") and message["target"]["name"] in CRATES:
                yield f"--extern={message['target']['name']}={path}"


@pytest.mark.timeout(600)
def test_the_released_client_tests_compile_and_pass(tmp_path):
    rustc = ["rustc", "--edition=2024", "--test", RELEASED_SOURCE / "tests/client/main.rs"]
    rustc += [*libraries(), f"-Ldependency={TODAY}/deps", "-o", tmp_path / "tests"]
    environment = {**os.environ, "CARGO_BIN_EXE_mica": str(TODAY / "mica")}
    subprocess.run(rustc, env=environment, cwd=REPOSITORY, check=True)

    done = subprocess.run([tmp_path / "tests"], capture_output=True, text=True)
    assert "ok. 32 passed" in done.stdout, done.stdout + done.stderr
