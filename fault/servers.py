"""The nginx and the Redis of the fault run."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import rig
from client import SERIES_LENGTH, SERIES_START, record

DISKS = ("d0", "d1", "d2", "d3")
# The parameters of the last two disks. A change of layout makes entries move.
LAYOUTS = (("", "weight=2"), ("weight=3", ""), ("drain", "weight=2"))


def wait_until(what: str, is_done: Callable[[], object], seconds: float = 90) -> None:
    deadline = time.monotonic() + seconds
    while not is_done():
        if time.monotonic() > deadline:
            raise TimeoutError(f"deadlock: waited {seconds} s for {what}")
        time.sleep(0.02)


def title(pid: int) -> str:
    """Empty once the process has ended."""
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_text().rstrip("\0 ")
    return ""


def send(pid: int, number: int) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.kill(pid, number)


class Redis:
    def __init__(self, home: Path) -> None:
        self.home, self.port = home, rig.free_port()
        self.start()
        seconds = range(SERIES_START, SERIES_START + SERIES_LENGTH)
        self.run("".join(f"ZADD metrics {it} '{json.dumps(record(it))}'\n" for it in seconds))
        self.save()

    def start(self) -> None:
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(self.port), "--save", ""]
        self.process = subprocess.Popen([*command, "--dir", self.home], stdout=subprocess.DEVNULL)
        rig.wait_for(self.port)

    def run(self, commands: str) -> None:
        command = ["redis-cli", "-p", str(self.port), "--pipe"]
        subprocess.run(command, input=commands, text=True, capture_output=True)

    def save(self) -> None:
        self.run("SAVE\n")

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


class Nginx:
    def __init__(self, home: Path, ports: dict[str, int]) -> None:
        self.home = home
        self.masters: list[int] = []
        for name in (*DISKS, "temp"):
            (home / name).mkdir()
            (home / name / "ready").touch()
        text = Path(__file__).with_name("nginx.conf").read_text()
        for name, value in {**ports, "MODULE": rig.MODULE}.items():
            text = text.replace(f"@{name}@", str(value))
        self.template = text
        self.lay_out(LAYOUTS[0])

        shim = home / "faults.so"
        source = rig.ROOT / "t/lib/faults.c"
        subprocess.run(["cc", "-shared", "-fPIC", "-O1", "-o", shim, source, "-ldl"], check=True)
        self.environment = {**os.environ, "LD_PRELOAD": str(shim)}
        self.start()

    def lay_out(self, layout: tuple[str, str]) -> None:
        (self.home / "nginx.conf").write_text(self.template.replace("@D2@", layout[0]).replace("@D3@", layout[1]))

    def start(self) -> None:
        command = [rig.NGINX, "-p", f"{self.home}/", "-c", "nginx.conf", "-e", "error.log"]
        subprocess.run(command, env=self.environment, check=True)
        self.adopt_master()

    @property
    def master(self) -> int:
        return self.masters[-1]

    def adopt_master(self) -> None:
        def named() -> int:
            with contextlib.suppress(OSError, ValueError):
                return int((self.home / "nginx.pid").read_text())
            return 0

        wait_until("a new master", lambda: named() not in (0, *self.masters))
        self.masters.append(named())
        wait_until("its workers", self.workers)

    def workers(self) -> list[int]:
        found = subprocess.run(["pgrep", "-P", str(self.master)], capture_output=True).stdout
        return [pid for pid in map(int, found.split()) if title(pid) == "nginx: worker process"]

    def reload(self) -> None:
        old = self.workers()
        send(self.master, signal.SIGHUP)
        wait_until("the old workers to leave", lambda: not any(map(title, old)))

    def upgrade(self) -> None:
        old = self.master
        send(old, signal.SIGUSR2)
        self.adopt_master()
        time.sleep(0.5)
        self.quit(old)

    def quit(self, master: int) -> None:
        send(master, signal.SIGQUIT)
        wait_until("a master to leave", lambda: not title(master))
        # A long run sees process ids used again.
        self.masters.remove(master)

    def kill(self) -> None:
        for master in filter(title, self.masters):
            with contextlib.suppress(ProcessLookupError):
                os.killpg(master, signal.SIGKILL)
