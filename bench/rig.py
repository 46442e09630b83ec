"""What the benchmarks share: servers on loopback, load, and interleaved rounds."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import socket
import statistics
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MODULE = Path(
    os.environ.get("CACHE_DIRECTOR_MODULE", ROOT / "target/module/ngx_http_cache_director_module.so")
)
NGINX = os.environ.get("TEST_NGINX_BINARY") or shutil.which("nginx") or "/usr/sbin/nginx"
ROUNDS = int(os.environ.get("BENCH_ROUNDS", "5"))
SECONDS = int(os.environ.get("BENCH_SECONDS", "2"))
CPUS = sorted(os.sched_getaffinity(0))
# The server under test gets one core and its load another, where there are two.
ON_SERVER_CORE = ["taskset", "-c", str(CPUS[0])]
ON_LOAD_CORE = ["taskset", "-c", str(CPUS[-1])]


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(port: int, seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.02)
    raise TimeoutError(f"nothing listens on port {port}")


@contextlib.contextmanager
def folder() -> Iterator[Path]:
    """A scratch folder that workers running as another user can enter."""
    with tempfile.TemporaryDirectory(prefix="cache-director-bench-") as name:
        os.chmod(name, 0o755)
        yield Path(name)


@contextlib.contextmanager
def daemon(
    command: Sequence[str | Path], port: int, *, quiet: bool = False
) -> Iterator[subprocess.Popen[bytes]]:
    """Runs a server until the block ends."""
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL if quiet else None)
    try:
        wait_for(port)
        yield process
    finally:
        # An idle nginx without a master misses a signal that comes just before it sleeps.
        for _ in range(60):
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(1)
                break
        process.kill()


@dataclass
class Nginx:
    port: int
    dir: Path
    pid: int

    def url(self, target: str) -> str:
        return f"http://127.0.0.1:{self.port}{target}"

    def workers(self) -> list[int]:
        found = subprocess.check_output(["pgrep", "-P", str(self.pid), "-f", "worker process"])
        return [int(pid) for pid in found.split()]

    def load(self, target: str, *options: str | Path, connections: int = 32) -> Callable[[], float]:
        """A case for `abreast`."""
        (worker,) = self.workers()
        return lambda: efficiency(worker, self.url(target), *options, connections=connections)


@contextlib.contextmanager
def nginx(
    http: str, *, main: str = "", module: bool = True, launcher: Sequence[str] = ON_SERVER_CORE
) -> Iterator[Nginx]:
    """Runs nginx with this in its http block, where @PORT@ and @DIR@ stand for its own."""
    port = free_port()
    with folder() as home:
        temp_paths = "".join(
            f"{kind}_temp_path {kind}_temp; "
            for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        )
        text = f"""
            {f"load_module {MODULE};" if module else ""}
            {main}
            daemon off; pid nginx.pid; error_log error.log warn;
            events {{ worker_connections 1000; }}
            http {{ access_log off; keepalive_requests 100000000; {temp_paths} {http} }}
        """
        (home / "nginx.conf").write_text(text.replace("@PORT@", str(port)).replace("@DIR@", str(home)))
        command = [*launcher, NGINX, "-p", f"{home}/", "-c", "nginx.conf", "-e", "stderr"]
        with daemon(command, port) as process:
            yield Nginx(port, home, process.pid)
        alerts = re.findall(r".*\[alert\].*", (home / "error.log").read_text(errors="replace"))
        if alerts:
            raise RuntimeError("\n".join(alerts))


def wrk(url: str, *options: str | Path, connections: int = 32, seconds: int = SECONDS) -> float:
    """Requests a second. A failed request fails the benchmark."""
    command = [*ON_LOAD_CORE, "wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "30s"]
    report = subprocess.check_output([*command, *options, url], text=True)
    if "Non-2xx" in report or "Socket errors" in report:
        raise RuntimeError(report)
    return float(re.findall(r"Requests/sec:\s+([\d.]+)", report)[0])


def get(url: str, headers: dict[str, str] | None = None, method: str = "GET") -> bytes:
    request = urllib.request.Request(url, headers=headers or {}, method=method)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
        return bytes(reply.read())


def private_memory(pid: int) -> float:
    """A process's resident memory in MiB, without shared zones and mapped files."""
    return int(re.findall(r"RssAnon:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def instructions(
    http: str,
    target: str,
    headers: Callable[[int], dict[str, str]] = lambda _: {},
    *,
    main: str = "",
    module: bool = True,
    requests: int = 2000,
    prepare: Callable[[Nginx], object] = lambda _: None,
) -> float:
    """What one request costs the event loop, by callgrind: a long run less a short one.

    `prepare` runs after the first request.
    """

    def count(total: int) -> int:
        with folder() as scratch:
            launcher = ["valgrind", "-q", "--tool=callgrind", "--separate-threads=yes"]
            launcher.append(f"--callgrind-out-file={scratch}/out")
            alone = f"{main} master_process off;"
            with nginx(http, main=alone, module=module, launcher=launcher) as server:
                connection = HTTPConnection("127.0.0.1", server.port)
                for number in range(total):
                    if number == 1:
                        prepare(server)
                    connection.request("GET", target, headers=headers(number))
                    reply = connection.getresponse()
                    if not reply.read() or reply.status != 200:
                        raise RuntimeError(f"{target} gave {reply.status}")
            if keep := os.environ.get("BENCH_PROFILE"):
                shutil.copy(scratch / "out-01", keep)
            return int(re.findall(r"^totals: (\d+)", (scratch / "out-01").read_text(), re.M)[0])

    short = count(200)
    return (count(200 + requests) - short) / requests


def interleave(cases: dict[str, Callable[[], float]], rounds: int = ROUNDS) -> dict[str, float]:
    """Each case's median over rounds that take the cases in turn, so that drift hits all alike."""
    results: dict[str, list[float]] = {name: [] for name in cases}
    for _ in range(rounds):
        for name, measure in cases.items():
            results[name].append(measure())
    return {name: statistics.median(values) for name, values in results.items()}


def cpu_seconds(pid: int) -> float:
    """The processor time of all a process's threads."""
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def efficiency(pid: int, url: str, *options: str | Path, connections: int = 32) -> float:
    """Requests for each second of the serving process's processor time."""
    before = cpu_seconds(pid)
    return wrk(url, *options, connections=connections) * SECONDS / (cpu_seconds(pid) - before)


def abreast(cases: dict[str, Callable[[], float]], rounds: int = ROUNDS * 2) -> dict[str, float]:
    """The first case's median, and that times each other's median ratio to it.

    A virtual machine's speed swings by a fifth from one second to the next. So each case runs at
    the same time as the first, on the same core, where a swing hits both alike.
    """
    (first, base), *others = cases.items()
    pairs: dict[str, list[tuple[float, float]]] = {name: [] for name, _ in others}
    with ThreadPoolExecutor() as threads:
        for _ in range(rounds):
            for name, measure in others:
                beside = threads.submit(base)
                pairs[name].append((measure(), beside.result()))
    level = statistics.median(it for runs in pairs.values() for _, it in runs)
    ratios = {name: statistics.median(own / it for own, it in runs) for name, runs in pairs.items()}
    return {first: level} | {name: level * ratio for name, ratio in ratios.items()}


def show(title: str, unit: str, figures: dict[str, float]) -> None:
    """Prints figures beside their ratio to the first."""
    print(f"\n{title}")
    base = next(iter(figures.values()))
    for name, value in figures.items():
        ratio = f"{value / base:7.3f}x" if base else ""
        print(f"  {name:<52}{value:>14,.{0 if value >= 100 else 2}f} {unit:<8}{ratio}", flush=True)
