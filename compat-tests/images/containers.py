"""Runs an image as its settings say, with no capabilities and no network but its own loopback.

Podman lays out the files and bubblewrap makes the namespaces, so no cgroup is needed.
"""

import json
import os
import signal
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from harness import Lab, Process, run, wait_until


@dataclass
class Container:
    process: Process
    # Turns root into the image's user, with its environment.
    prefix: list[str]

    def log(self) -> str:
        return self.process.output()

    def execute(self, *argv: str, stdin: bytes = b"") -> bytes:
        enter = ["nsenter", f"--target={self.pid}", "--mount", "--net", "--pid", "--root", "--wd"]
        done = subprocess.run([*enter, *self.prefix, *argv], input=stdin, capture_output=True, timeout=60)
        assert done.returncode == 0, done
        return done.stdout

    def ask(self, request: bytes, port: int = 11211) -> bytes:
        return self.execute("nc", "127.0.0.1", str(port), stdin=request)

    def stop(self, number: int = signal.SIGTERM) -> int:
        os.kill(self.pid, number)
        return self.process.wait()

    @property
    def pid(self) -> int:
        """Of its first process, as seen from outside."""
        return int(Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children").read_text())


@dataclass
class Host:
    image: str
    lab: Lab
    layouts: list[str] = field(default_factory=list)
    containers: list[Container] = field(default_factory=list)

    def start(
        self, *command: str, writable: bool = False, env: Sequence[str] = (), volumes: Sequence[str] = ()
    ) -> Container:
        """Returns once it serves. A volume is NAME:PATH, and begins as the image has that path."""
        settings = json.loads(run("podman", "image", "inspect", self.image))[0]["Config"]
        self.layouts.append(run("podman", "create", "--pull=never", "--network=none", self.image).split()[-1])
        root = Path(run("podman", "mount", self.layouts[-1]).strip())
        (root / "etc/hosts").write_text("127.0.0.1 localhost\n")

        mounts: list[object] = ["--bind" if writable else "--ro-bind", root, "/"]
        mounts += ["--proc", "/proc", "--dev", "/dev", "--ro-bind", "/sys", "/sys"]
        for name, path in (volume.split(":") for volume in volumes):
            if not (self.lab.directory / name).exists():
                run("cp", "--archive", f"{root}{path}", self.lab.directory / name)
            mounts += ["--bind", self.lab.directory / name, path]

        user, group = settings["User"].split(":")
        prefix = [
            "/usr/bin/setpriv",
            f"--reuid={user}",
            f"--regid={group}",
            "--clear-groups",
            "--no-new-privs",
        ]
        prefix += ["--bounding-set=-all", "--inh-caps=-all", "/usr/bin/env", "-i", *settings["Env"], *env]
        alone = ("--unshare-net", "--unshare-pid", "--as-pid-1", "--cap-add", "ALL", "--chdir", "/")
        argv = (*settings["Entrypoint"], *(command or settings["Cmd"]))
        container = Container(self.lab.spawn("bwrap", *alone, *mounts, *prefix, *argv), prefix)
        self.containers.append(container)
        wait_until(lambda: "is serving" in container.log(), f"{argv} serves")
        return container

    def close(self) -> None:
        for container in self.containers:
            if container.process.running():
                container.stop(signal.SIGKILL)
        for layout in self.layouts:
            run("podman", "rm", "--force", layout)
