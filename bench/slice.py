"""cache_slice beside stock slice: cold and warm downloads, crowds, descriptors and memory."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import subprocess
import threading
import time
from collections.abc import Iterator
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import rig

MIB = 1 << 20
LATENCY = 0.05
FILE = 64 * MIB
SLICERS = {
    "stock slice": "slice {};",
    "cache_slice": "cache_slice {};",
    "cache_slice prefetch=8": "cache_slice {} prefetch=8;",
}
serial = itertools.count()


class DistantOrigin(BaseHTTPRequestHandler):
    """Serves ranges of a 64 MiB file, each after the latency."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    asked: list[str] = []

    def do_GET(self) -> None:
        first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
        self.asked.append(self.path)
        time.sleep(LATENCY)
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {first}-{last}/{FILE}")
        self.send_header("Content-Length", str(last - first + 1))
        self.send_header("ETag", '"1"')
        self.end_headers()
        self.wfile.write(bytes(last - first + 1))

    def log_message(self, *_: object) -> None:
        pass


@contextlib.contextmanager
def distant_origin() -> Iterator[int]:
    ThreadingHTTPServer.request_queue_size = 128
    with ThreadingHTTPServer(("127.0.0.1", 0), DistantOrigin) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_port
        server.shutdown()


def cache(slicer: str, origin: int) -> contextlib.AbstractContextManager[rig.Nginx]:
    return rig.nginx(
        f"""proxy_cache_path @DIR@/cache levels=1:2 keys_zone=cache:16m use_temp_path=off;
        upstream origin {{ server 127.0.0.1:{origin}; keepalive 16; }}
        server {{ listen 127.0.0.1:@PORT@; sendfile on; location / {{
            {slicer}
            proxy_cache cache; proxy_cache_key $request_uri$slice_range;
            proxy_cache_valid 206 1h; proxy_cache_lock on;
            proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_set_header Range $slice_range; proxy_pass http://origin;
        }} }}""",
        main="worker_rlimit_nofile 8192;",
        module=slicer.startswith("cache_slice"),
    )


def start_download(url: str) -> subprocess.Popen[bytes]:
    return subprocess.Popen([*rig.ON_LOAD_CORE, "curl", "-sSf", "--noproxy", "*", "-o", "/dev/null", url])


def finish(download: subprocess.Popen[bytes]) -> None:
    if download.wait():
        raise RuntimeError("a download failed")


def cold(server: rig.Nginx, clients: int) -> float:
    """MiB a second at which each of these clients gets one file that is not cached."""
    target, began = f"/cold?{next(serial)}", time.monotonic()
    for download in [start_download(server.url(target)) for _ in range(clients)]:
        finish(download)
    elapsed = time.monotonic() - began
    if (fetches := DistantOrigin.asked.count(target)) != FILE // MIB:
        raise RuntimeError(f"{fetches} fetches of {FILE // MIB} slices")
    return FILE / MIB / elapsed


def speed() -> None:
    with contextlib.ExitStack() as stack:
        origin = stack.enter_context(distant_origin())
        servers = {
            name: stack.enter_context(cache(slicer.format("1m"), origin))
            for name, slicer in SLICERS.items()
        }
        for title, clients in (("One client", 1), ("Twenty clients", 20)):
            figures = rig.interleave(
                {name: partial(cold, server, clients) for name, server in servers.items()},
                min(rig.ROUNDS, 3),
            )
            rig.show(f"{title}, 64 MiB cold, origin 50 ms away, one fetch a slice", "MiB/s", figures)

        for server in servers.values():
            finish(start_download(server.url("/warm")))
        for title, length in (("64 MiB", FILE), ("8 MiB", 8 * MIB), ("16 KiB", 16 << 10)):
            header = f"Range: bytes=0-{length - 1}"
            cases = {name: it.load("/warm", "-H", header, connections=4) for name, it in servers.items()}
            rig.show(f"The first {title}, warm, one core", "req/s", rig.abreast(cases))


def growth(server: rig.Nginx) -> tuple[float, float]:
    """The most descriptors and MiB that the worker gains in a cold download and a warm one."""
    rig.get(server.url("/huge"), {"Range": "bytes=0-0"})
    worker = server.workers()[0]

    def sample() -> tuple[float, float]:
        return len(os.listdir(f"/proc/{worker}/fd")), rig.private_memory(worker)

    samples = [sample()]
    for _ in ("cold", "warm"):
        download = start_download(server.url("/huge"))
        while download.poll() is None:
            samples.append(sample())
            time.sleep(0.005)
        finish(download)
    descriptors, memory = zip(*samples)
    return max(descriptors) - descriptors[0], max(memory) - memory[0]


def footprint() -> None:
    # Stock slice would need 40,960 descriptors for the larger file.
    cases = [(name, 1) for name in SLICERS] + [(name, 10) for name in SLICERS if name != "stock slice"]
    found: dict[str, tuple[float, float]] = {}
    site = "server { listen 127.0.0.1:@PORT@; root @DIR@; sendfile on; }"
    with rig.nginx(site, module=False, launcher=rig.ON_LOAD_CORE) as origin:
        for name, gib in cases:
            with (origin.dir / "huge").open("wb") as file:
                file.truncate(gib << 30)
            with cache(SLICERS[name].format("256k"), origin.port) as server:
                found[f"{name}, {gib} GiB"] = growth(server)
    rig.show("Descriptors gained, 256 KiB slices", "", {name: it[0] for name, it in found.items()})
    rig.show("Private memory gained", "MiB", {name: it[1] for name, it in found.items()})


def main() -> None:
    speed()
    footprint()


if __name__ == "__main__":
    main()
