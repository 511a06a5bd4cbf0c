"""The command-line tools that operators point at memcached."""

from harness import run


def test_memccapable_passes_54_of_54(server):
    report = run("memccapable", "-h", server.host, "-p", server.port, "-t", 20)
    assert report.count("[pass]") == 54, report
    assert "All tests passed" in report
