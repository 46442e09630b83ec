"""Two checks that need a quiet nginx, and so follow the storm. Each returns its defects."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from client import Client
from files import File
from servers import DISKS, Nginx, wait_until

SLICE = 64 << 10
PAGE = 4096
# Far above a hit's time on a busy machine. A blocked worker would wait until the disk is mended.
MOST_SECONDS = 3


@dataclass
class Sample:
    """One byte of a slice, and how it was served."""

    offset: int
    disk: str
    is_hit: bool
    seconds: float


def sample(client: Client, file: File, offset: int) -> Sample:
    start = time.monotonic()
    reply = client.ask(file.path, {"Range": f"bytes={offset}-{offset}"})
    if reply.status != 206 or reply.body != file.content(int(reply.headers["X-Version"]))[offset : offset + 1]:
        client.report("wrong answer beside a bad disk", f"{reply.status} for byte {offset} of {file.path}")
    disk, _, status = reply.headers.get("X-Disk", "").partition(" ")
    return Sample(offset, disk, status == "HIT", time.monotonic() - start)


def bad_disk(nginx: Nginx, clients: Sequence[Client], file: File, fault: str) -> list[str]:
    """While one disk is slow or frozen, its slices are still served, and hits on the others are quick."""
    watcher, *others = clients
    warm: list[Sample] = []

    def is_warm() -> bool:
        warm[:] = [sample(watcher, file, offset) for offset in range(0, file.size, SLICE)]
        return all(it.is_hit for it in warm) and len({it.disk for it in warm}) > 1

    wait_until("hits on several disks", is_warm)
    disk = warm[0].disk
    affected = [it.offset for it in warm if it.disk == disk]
    spared = [it.offset for it in warm if it.disk != disk]

    def ask_bad_disk(client: Client) -> None:
        for offset in affected:
            sample(client, file, offset)

    switch = nginx.home / disk / "fault"
    switch.write_text(fault)
    times: list[float] = []
    with ThreadPoolExecutor(len(others)) as threads:
        try:
            waiting = [threads.submit(ask_bad_disk, client) for client in others]
            while not times or not all(it.done() for it in waiting):
                times += [sample(watcher, file, offset).seconds for offset in spared]
        finally:
            switch.unlink()
    for it in waiting:
        it.result()
    print(f"beside a {fault} disk, the slowest of {len(times)} hits on the others took {max(times):.3f} s")
    return [f"a {fault} disk held up the others"] if max(times) > MOST_SECONDS else []


def power_cut(nginx: Nginx) -> list[str]:
    """Restarts nginx with a page of zeros in each longer cache file. `verify on` must keep those from clients."""
    nginx.quit(nginx.master)
    damaged = 0
    for path in (it for disk in DISKS for it in (nginx.home / disk).glob("cache/?/" + "?" * 32)):
        with contextlib.suppress(FileNotFoundError), path.open("r+b") as file:
            if path.stat().st_size >= 2 * PAGE:
                file.seek(PAGE)
                file.write(bytes(PAGE))
                damaged += 1
    nginx.start()
    return [] if damaged else ["the power cut found no file to damage"]
