"""Every released subcommand, flag, value and `-o` option is still understood.

The programs are asked, not their help, so a hidden flag counts and so does an alias.
"""

import re
import string
import subprocess

import pytest

from harness import run

from .builds import RELEASED, RELEASED_SOURCE, TODAY

# Whichever of these the release has.
PAGES = [RELEASED_SOURCE / "docs" / name for name in ("compatibility.md", "flags.md")]
MANUAL = "".join(page.read_text() for page in PAGES if page.exists())


def ask(build, command, *words):
    argv = [build / command[0], *command[1:], *words]
    return subprocess.run(argv, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=60)


def released_commands(*command):
    """A command and all below it, each with its help on one line."""
    text = run(RELEASED / command[0], *command[1:], "-h")
    yield command, " ".join(text.split())
    listed = re.search(r"^Commands:\n(.*?)\n\n", text, re.M | re.S)
    for name in re.findall(r"^  (\S+)", listed[1], re.M) if listed else []:
        if name != "help":
            yield from released_commands(*command, name)


def kind_of(build, command, flag):
    # A flag that takes --help for its value meets an unknown flag next, so nothing ever starts.
    done = ask(build, command, flag, "--help", "--zzz")
    if done.returncode == 0:
        return "accepted"
    return "unknown" if f"argument '{flag}'" in done.stderr else "needs a value"


@pytest.mark.parametrize("program", ["micad", "mica-proxy", "mica"])
def test_every_flag_is_still_there(program):
    checked = 0
    for command, text in released_commands(program):
        assert ask(TODAY, command, "--help").returncode == 0, command
        candidates = {*re.findall(r"--[a-z][a-z-]+", text + ("" if command[1:] else MANUAL))}
        for flag in candidates | {f"-{letter}" for letter in string.ascii_letters}:
            if (kind := kind_of(RELEASED, command, flag)) != "unknown":
                assert kind_of(TODAY, command, flag) == kind, (command, flag)
                checked += 1
    assert checked > 50


@pytest.mark.parametrize("program", ["micad", "mica-proxy", "mica"])
def test_every_listed_value_is_still_accepted(program):
    checked = 0
    for command, text in released_commands(program):
        choices = re.findall(
            r"(--\S+ )?[<\[][A-Z]+[>\]] (?:(?! <)(?!\[[A-Z]).)*?\[possible values: (.*?)]", text
        )
        for flag, values in choices:
            for value in values.split(", "):
                words = (*flag.split(), value, "--help")
                assert ask(RELEASED, command, *words).returncode == 0, (command, words)
                assert ask(TODAY, command, *words).returncode == 0, (command, words)
                checked += 1
    assert checked >= 10


@pytest.mark.parametrize(
    "command", [("micad",), ("mica-proxy", "--server", "127.0.0.1:1")], ids=lambda c: c[0]
)
def test_every_extended_option_is_still_known(command, tmp_path):
    def known(build, names):
        def refusal(name):
            # The last option is unknown to all, so nothing ever starts.
            return ask(build, command, "-s", tmp_path / "socket", "-o", f"{name},zzz").stderr

        unknown = refusal("yyy")
        assert "yyy" in unknown
        return {name for name in names if refusal(name) != unknown.replace("yyy", name)}

    released = known(RELEASED, set(re.findall(r"`([a-z_]+)[=`]", MANUAL)))
    assert {"idle_timeout", "hashpower", "modern"} <= released
    assert released - known(TODAY, released) == set()
