"""The faults. Each method does one harm, waits, and mends it."""

from __future__ import annotations

import contextlib
import os
import random
import re
import shutil
import signal
import time
from collections import Counter

from origin import MISHAPS, Origin
from servers import DISKS, LAYOUTS, Nginx, Redis, send, wait_until

DISK_FAULTS = ("readonly", "full", "fills", "unreadable", "bad-read", "bad-write", "hung", "slow", "frozen")
# Truncating a file zeroes the pages that sendfile has lent to a socket, out of nginx's sight.
USES_SENDFILE = re.compile(rb"\nKEY: [^/]*/(sendfile|open-files|stale)/")


class Chaos:
    def __init__(self, nginx: Nginx, redis: Redis, origins: list[Origin], seed: int) -> None:
        self.nginx, self.redis, self.origins = nginx, redis, origins
        self.random = random.Random(seed)
        self.tally: Counter[str] = Counter()

    def last(self) -> None:
        time.sleep(self.random.uniform(0.2, 2))

    def break_disk(self) -> None:
        disk = self.nginx.home / self.random.choice(DISKS)
        harm = self.random.choice(("vanishes", "vanishes", "unready", "truncated", *DISK_FAULTS))
        self.tally[f"disk {harm}"] += 1
        if harm == "vanishes":
            (disk / "cache").rename(disk / "away")
            self.last()
            # A reload makes a new folder meanwhile, and then the disk has been replaced.
            with contextlib.suppress(OSError):
                (disk / "away").rename(disk / "cache")
            shutil.rmtree(disk / "away", ignore_errors=True)
        elif harm == "unready":
            (disk / "ready").unlink()
            self.last()
            (disk / "ready").touch()
        elif harm == "truncated":
            # Only finished files, whose names have no suffix.
            for path in list(disk.glob("cache/?/" + "?" * 32))[:20]:
                with contextlib.suppress(OSError):
                    if not USES_SENDFILE.search(path.read_bytes()):
                        os.truncate(path, self.random.randrange(path.stat().st_size + 1))
        else:
            (disk / "fault").write_text(harm)
            self.last()
            (disk / "fault").unlink()
        self.last()

    def break_origin(self) -> None:
        origin, mishap = self.random.choice(self.origins), self.random.choice(MISHAPS)
        self.tally[f"origin {mishap}"] += 1
        origin.mishap = mishap
        self.last()
        origin.mishap = None
        self.last()

    def break_redis(self) -> None:
        harm = self.random.choice(("restarts", "restarts", "forgets", "stalls"))
        self.tally[f"Redis {harm}"] += 1
        if harm == "stalls":
            self.redis.process.send_signal(signal.SIGSTOP)
            self.last()
            self.redis.process.send_signal(signal.SIGCONT)
        else:
            if harm == "restarts":
                self.redis.save()
            self.redis.kill()
            self.last()
            self.redis.start()
        time.sleep(self.random.uniform(2, 8))

    def break_nginx(self) -> None:
        harm = self.random.choice(("worker killed", "worker killed", "reloads", "upgrades"))
        self.tally[f"nginx {harm}"] += 1
        if harm == "reloads":
            self.nginx.lay_out(self.random.choice(LAYOUTS))
            self.nginx.reload()
        elif harm == "upgrades":
            self.nginx.upgrade()
        else:
            victim = self.random.choice(self.nginx.workers())
            send(victim, signal.SIGKILL)
            wait_until("a new worker", lambda: len(set(self.nginx.workers()) - {victim}) == 3)
        self.last()
