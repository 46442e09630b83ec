"""Proxied throughput and memory of consistent_hash beside stock `hash ... consistent`.

All peers are one backend under different spellings of its address. They share one pool of
connections, so the choice of a peer is all that differs between the cases.

With --instructions it counts a worker's instructions under valgrind instead, which load does not
disturb.
"""

from __future__ import annotations

import functools
import itertools
import os
import re
import sys
import time
import urllib.request
from http.client import HTTPConnection
from pathlib import Path

import rig

KEY = "/img/$connection/$connection_requests.jpg"
STOCK = f"hash {KEY} consistent;"
OURS = f"consistent_hash {KEY};"
BOUNDED = f"consistent_hash {KEY} bound=125;"


def names(count: int, port: int) -> list[str]:
    """Spellings of the backend's address, all of one length, that differ in leading zeros."""
    zeros = 10 if count <= 1000 else 20
    spreads = itertools.combinations_with_replacement(range(5), zeros)
    return [
        "{}127.{}0.{}0.{}1:{}".format(*("0" * spread.count(field) for field in range(5))) + str(port)
        for spread in itertools.islice(spreads, count)
    ]


def front(upstreams: list[tuple[str, int, int]], port: int) -> str:
    """Serves /N through the Nth upstream: a method, its peers, and how many weights they have."""
    blocks, locations = "", ""
    for index, (method, count, weights) in enumerate(upstreams):
        servers = "".join(
            f"server {name} weight={1 + place % weights};\n"
            for place, name in enumerate(names(count, port))
        )
        blocks += f"upstream u{index} {{ {method} {servers} keepalive 64; keepalive_requests 1000000; }}"
        locations += f"location = /{index} {{ proxy_pass http://u{index}; }}"
    return f"""
        {blocks}
        proxy_http_version 1.1;
        proxy_set_header Connection "";
        server {{ listen 127.0.0.1:@PORT@; {locations} }}
    """


def throughput(backend: int) -> None:
    for count in (10, 100, 1000, 10_000):
        groups = {"": {"stock": (STOCK, count, 1), "consistent_hash": (OURS, count, 1)}}
        if count == 100:
            groups[""]["consistent_hash bound=125"] = (BOUNDED, count, 1)
            groups[" of four weights"] = {"stock": (STOCK, count, 4), "consistent_hash": (OURS, count, 4)}
        for suffix, cases in groups.items():
            with rig.nginx(front(list(cases.values()), backend)) as server:
                runs = {
                    name: functools.partial(rig.wrk, server.url(f"/{index}"), seconds=max(1, rig.SECONDS // 2))
                    for index, name in enumerate(cases)
                }
                rig.show(f"Proxied requests, {count:,} peers{suffix}", "req/s", rig.interleave(runs))


def size(backend: int, count: int) -> None:
    start, memory = {}, {}
    for name, method in {"stock": STOCK, "consistent_hash": OURS}.items():
        began = time.monotonic()
        with rig.nginx(front([(method, count, 1)], backend)) as server:
            urllib.request.urlopen(server.url("/0")).close()
            start[name] = (time.monotonic() - began) * 1000
            rig.wrk(server.url("/0"), seconds=1)  # So that the worker touches what it will use.
            pages = int(Path(f"/proc/{server.workers()[0]}/statm").read_text().split()[1])
            memory[name] = pages * os.sysconf("SC_PAGE_SIZE") / 2**20
    rig.show(f"Start to first reply, {count:,} peers", "ms", start)
    rig.show(f"Worker's resident memory, {count:,} peers", "MiB", memory)


def count_instructions(config: str, requests: int) -> int:
    """What the event loop executes outside the kernel to serve this many requests."""
    with rig.folder() as home:
        callgrind = ["valgrind", "-q", "--tool=callgrind", f"--callgrind-out-file={home}/counts"]
        callgrind.append("--toggle-collect=ngx_process_events_and_timers")
        with rig.nginx(config, main="master_process off;", launcher=callgrind) as server:
            client = HTTPConnection("127.0.0.1", server.port)
            for _ in range(requests):
                client.request("GET", "/0")
                if client.getresponse().read() != b"ok":
                    raise RuntimeError("a request failed")
            client.close()
        return int(re.findall(r"^totals: (\d+)", (home / "counts").read_text(), re.M)[0])


def instructions(backend: int) -> None:
    for count in (10, 100, 1000):
        figures = {}
        for name, method, weights in (
            ("stock", STOCK, 1),
            ("consistent_hash", OURS, 1),
            ("consistent_hash, four weights", OURS, 4),
        ):
            config = front([(method, count, weights)], backend)
            # The difference leaves out what only the first requests cost.
            figures[name] = (count_instructions(config, 1100) - count_instructions(config, 100)) / 1000
        rig.show(f"Instructions for a proxied request, {count:,} peers", "", figures)


def main() -> None:
    origin = "server { listen 127.0.0.1:@PORT@; return 200 ok; }"
    with rig.nginx(origin, module=False, launcher=rig.ON_LOAD_CORE) as backend:
        if "--instructions" in sys.argv:
            instructions(backend.port)
        else:
            throughput(backend.port)
            size(backend.port, 10_000)


if __name__ == "__main__":
    main()
