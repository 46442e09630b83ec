"""Proxied throughput and memory of consistent_hash beside stock `hash ... consistent`.

All peers are one backend under different spellings of its address. They share one pool of
connections, so the choice of a peer is all that differs between the cases.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import time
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


def front(method: str, count: int, port: int, weights: int = 1) -> str:
    """Proxies to this many peers, which have this many different weights."""
    servers = "".join(
        f"server {name} weight={1 + place % weights};\n" for place, name in enumerate(names(count, port))
    )
    return f"""
        upstream peers {{ {method} {servers} keepalive 64; keepalive_requests 1000000; }}
        proxy_http_version 1.1;
        proxy_set_header Connection "";
        server {{ listen 127.0.0.1:@PORT@; location / {{ proxy_pass http://peers; }} }}
    """


def compare(backend: int, count: int) -> None:
    fronts = {"stock": front(STOCK, count, backend), "consistent_hash": front(OURS, count, backend)}
    if count == 100:
        fronts["consistent_hash, four weights"] = front(OURS, count, backend, weights=4)
        fronts["consistent_hash bound=125"] = front(BOUNDED, count, backend)
    with contextlib.ExitStack() as stack:
        cases = {name: stack.enter_context(rig.nginx(text)).load("/") for name, text in fronts.items()}
        rig.show(f"Proxied requests, {count:,} peers, one core", "req/s", rig.abreast(cases))
    if count <= 1000:
        counts = {name: rig.instructions(text, "/", requests=1000) for name, text in fronts.items()}
        rig.show("  by callgrind", "instr.", counts)


def size(backend: int, count: int) -> None:
    start, memory = {}, {}
    for name, method in {"stock": STOCK, "consistent_hash": OURS}.items():
        began = time.monotonic()
        with rig.nginx(front(method, count, backend)) as server:
            rig.get(server.url("/"))
            start[name] = (time.monotonic() - began) * 1000
            rig.wrk(server.url("/"), seconds=1)  # So that the worker touches what it will use.
            pages = int(Path(f"/proc/{server.workers()[0]}/statm").read_text().split()[1])
            memory[name] = pages * os.sysconf("SC_PAGE_SIZE") / 2**20
    rig.show(f"Start to first reply, {count:,} peers", "ms", start)
    rig.show(f"Worker's resident memory, {count:,} peers", "MiB", memory)


def main() -> None:
    origin = "server { listen 127.0.0.1:@PORT@; return 200 ok; }"
    with rig.nginx(origin, module=False, launcher=rig.ON_LOAD_CORE) as backend:
        for count in (10, 100, 1000, 10_000):
            compare(backend.port, count)
        size(backend.port, 10_000)


if __name__ == "__main__":
    main()
