"""The fault run: clients verify what they get while everything around the cache breaks.

In the first half nginx's processes are killed, reloaded and upgraded too. In the second the same
workers stay, so that their memory and descriptors can be compared. The seed fixes each client's
requests and each series of faults, but not how they interleave.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import re
import shutil
import sys
import tempfile
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import rig
import trials
from chaos import Chaos
from client import Client
from files import all_files
from origin import Origin
from servers import Nginx, Redis, wait_until

CLIENTS = 12
# What a worker may gain in the last quarter: the allocator's slack, and pooled connections.
SLACK_MIB, SLACK_DESCRIPTORS = 8, 12
# What nginx itself says of these faults.
EXPECTED_ALERTS = re.compile(
    r"exited on signal 9|was locked by|sendmsg\(\) failed|ignore long locked inactive cache entry"
    r"|was truncated at|pread\(\) read only|read\(\) read only"
)


class Run:
    def __init__(self, home: Path, seed: int, stack: contextlib.ExitStack) -> None:
        self.files = all_files()
        origins = [Origin(self.files, seed + n) for n in range(2)]
        origins[0].store = origins[1].server_port
        redis = Redis(home)
        stack.callback(redis.kill)
        ports = {"PORT": rig.free_port(), "PORT_H2": rig.free_port(), "REDIS": redis.port}
        ports |= {"ORIGIN_A": origins[0].server_port, "ORIGIN_B": origins[1].server_port}
        self.nginx = Nginx(home, ports)
        stack.callback(self.nginx.kill)
        doors = (ports["PORT"], ports["PORT_H2"])
        self.clients = [Client(doors, self.files, seed * 100 + n) for n in range(CLIENTS)]
        self.chaos = [Chaos(self.nginx, redis, origins, seed * 100 + 50 + n) for n in range(4)]
        self.defects: list[str] = []

    def storm(self, seconds: float, *, spare_workers: bool) -> None:
        """Runs clients and faults for this long, and returns with everything mended and idle."""
        deadline = time.monotonic() + seconds
        disks, origins, redis, nginx = self.chaos
        steps = [disks.break_disk, origins.break_origin, redis.break_redis]
        steps += [] if spare_workers else [nginx.break_nginx]
        steps += [client.act for client in self.clients]

        def repeat(step: Callable[[], None]) -> None:
            try:
                while time.monotonic() < deadline:
                    step()
            except Exception:
                self.defects.append(traceback.format_exc())

        threads = [threading.Thread(target=repeat, args=[step], daemon=True) for step in steps]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        for client in self.clients:
            client.connection.close()

    def footprint(self) -> tuple[float, int]:
        """The largest worker's MiB and descriptors, once it has closed every cache file."""

        def descriptors(worker: int) -> list[str]:
            return [os.path.realpath(it) for it in Path(f"/proc/{worker}/fd").iterdir()]

        def is_idle() -> bool:
            with contextlib.suppress(OSError):
                names = [name for worker in workers for name in descriptors(worker)]
                # open_file_cache closes its files only when it is next used.
                return sum(bool(re.search(r"/d\d/", name)) for name in names) <= 16 * len(workers)
            return False

        workers = self.nginx.workers()
        time.sleep(1)
        wait_until("cache files to be closed", is_idle)
        others = (sum(not re.search(r"/d\d/", it) for it in descriptors(pid)) for pid in workers)
        return max(map(rig.private_memory, workers)), max(others)

    def check_recovery(self) -> None:
        """With no fault left, everything is served whole; a replaced file may break off once."""
        client = self.clients[0]
        wait_until("the series to be served", client.read_series)
        for file in self.files.values():
            if not any(client.read_file(file, plainly=True) for _ in range(2)):
                self.defects.append(f"no recovery: {file.path}")
        client.connection.close()

    def check_log(self) -> None:
        with (self.nginx.home / "error.log").open(errors="replace") as log:
            grave = (line for line in log if re.search(r"\[(alert|emerg)\]|panicked|Sanitizer", line))
            self.defects += [line.rstrip() for line in grave if not EXPECTED_ALERTS.search(line)]

    def run(self, seconds: float) -> None:
        self.storm(seconds / 2, spare_workers=False)
        self.storm(seconds / 4, spare_workers=True)
        before = self.footprint()
        self.storm(seconds / 4, spare_workers=True)
        after = self.footprint()
        print(f"largest worker over the last quarter: {before[0]:.1f} to {after[0]:.1f} MiB,", end=" ")
        print(f"{before[1]} to {after[1]} descriptors")
        # A sanitizer keeps freed memory.
        has_grown = after[0] > before[0] + SLACK_MIB and "ASAN_OPTIONS" not in os.environ
        if has_grown or after[1] > before[1] + SLACK_DESCRIPTORS:
            self.defects.append("a worker grew")
        self.check_recovery()
        for fault in ("slow", "frozen"):
            self.defects += trials.bad_disk(self.nginx, self.clients, self.files["/threads/etag/1700000"], fault)
        self.defects += trials.power_cut(self.nginx)
        self.check_recovery()
        self.nginx.quit(self.nginx.master)


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/fault-run", description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    home = Path(tempfile.mkdtemp(prefix="cache-director-fault-run-"))
    home.chmod(0o755)
    os.umask(0o022)

    with contextlib.ExitStack() as stack:
        run = Run(home, options.seed, stack)
        try:
            run.run(options.seconds)
        except TimeoutError as error:
            run.defects.append(str(error))
    run.check_log()

    for group in (run.chaos, run.clients):
        tally: Counter[str] = sum((it.tally for it in group), Counter())
        print(", ".join(f"{name}: {count:,}" for name, count in sorted(tally.items())))
    defects = run.defects + [defect for client in run.clients for defect in client.defects]
    print(*defects[:40], f"seed {options.seed}, {options.seconds:g} s: {len(defects)} defects", sep="\n")
    if defects:
        print(f"nginx's files and log are in {home}")
        return 1
    shutil.rmtree(home)
    return 0


if __name__ == "__main__":
    sys.exit(main())
