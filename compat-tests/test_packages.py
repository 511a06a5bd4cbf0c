"""What each package makes its users build."""

from harness import REPOSITORY, run


def dependencies(package):
    tree = run(
        "cargo",
        "tree",
        "-q",
        "--locked",
        "-p",
        package,
        "-e",
        "normal,build",
        "--prefix",
        "none",
        cwd=REPOSITORY,
    )
    return {line.split()[0] for line in tree.splitlines()}


def test_the_client_builds_nothing_of_the_programs():
    crates = dependencies("mica-client")
    assert "mica-native" in crates and len(crates) <= 45
    assert not crates & {"clap", "crossterm", "indicatif", "metrics", "ring", "rustls"}


def test_the_proxy_builds_without_the_engine():
    crates = dependencies("mica-proxy")
    assert "mica-frontend" in crates and "mica-cache" not in crates
