"""Runs the programs in clients/. Each checks its own answers, and ends by printing "ok"."""

from .process import run
from .programs import CLIENTS, TOOLS

COMMANDS: dict[str, list[object]] = {
    "java": [
        "java",
        "-XX:TieredStopAtLevel=1",
        "-cp",
        "/usr/share/java/spymemcached.jar",
        CLIENTS / "Spy.java",
    ],
    "node": ["node", CLIENTS / "node/clients.js"],
    "php": ["php", CLIENTS / "php.php"],
    "ruby": ["/usr/bin/ruby", CLIENTS / "dalli.rb"],
    "rust": [TOOLS / "rust/debug/memcache-client"],
}


def client_passes(language: str, *arguments: object) -> bool:
    output = run(*COMMANDS[language], *arguments, env={"NODE_PATH": str(TOOLS / "node/node_modules")})
    print(output)
    return "ok" in output.splitlines()
