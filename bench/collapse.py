"""Crowds on one URL: cache_collapse beside proxy_cache_lock, Varnish and Traffic Server."""

import contextlib
import os
import re
import resource
import selectors
import socket
import statistics
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import peers
import rig

MIB = 1 << 20
BYTES = memoryview(bytes(64 * MIB))
THRONG = int(os.environ.get("BENCH_CLIENTS", "1000"))
# For each kind of response: its length, the seconds before it and over which it comes, and its lifetime.
KINDS = {
    "long": (8 * MIB, 0.0, 8.0, "max-age=600"),
    "live": (MIB, 0.0, 2.0, "max-age=600"),
    "expired": (100, 0.3, 0.0, "max-age=2"),
    "private": (100, 0.3, 0.0, "private"),
    "large": (64 * MIB, 1.0, 4.0, "max-age=600"),
    "sliced": (32 * MIB, 0.05, 0.0, "max-age=600"),
    "prefetched": (128 * MIB, 0.05, 0.0, "max-age=600"),
}
fetches: Counter[str] = Counter()


class Origin(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_: object) -> None:
        pass

    def do_GET(self) -> None:
        fetches[self.path] += 1
        kind = self.path.split("/")[1]
        length, delay, seconds, lifetime = KINDS[kind]
        time.sleep(delay)
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        self.send_response(206 if asked else 200)
        if asked:
            self.send_header("Content-Range", f"bytes {asked[1]}-{asked[2]}/{length}")
            length = int(asked[2]) + 1 - int(asked[1])
        self.send_header("Cache-Control", lifetime)
        self.send_header(*(("Transfer-Encoding", "chunked") if kind == "live" else ("Content-Length", str(length))))
        self.end_headers()
        steps = 64 if seconds else 1
        for _ in range(steps):
            piece = BYTES[: length // steps]
            self.wfile.write(b"%x\r\n%s\r\n" % (len(piece), piece) if kind == "live" else piece)
            time.sleep(seconds / steps)
        if kind == "live":
            self.wfile.write(b"0\r\n\r\n")


class OriginServer(ThreadingHTTPServer):
    request_queue_size = 1024

    def handle_error(self, *_: object) -> None:
        """A cache may close a connection that it no longer needs."""


@dataclass
class Client:
    began: float = field(default_factory=time.monotonic)
    head: bytes = b""
    length: int = 0
    first_byte: float = 0.0
    last_byte: float = 0.0
    # When each read of the body ended, and the length by then.
    reads: list[tuple[float, int]] = field(default_factory=list)

    def lag_behind(self, leader: "Client") -> float:
        """The most by which a byte came later than the leader's, of those that came after this client."""
        later = [(when, length) for when, length in leader.reads if when > self.began + self.first_byte]
        return max((next(at for at, has in self.reads if has >= length) - when for when, length in later), default=0.0)


def receive(connection: socket.socket, client: Client, scratch: bytearray) -> bool:
    """Reads what has come, and returns whether there is more. The kernel discards the body uncopied."""
    if b"\r\n\r\n" in client.head:
        count = connection.recv_into(scratch, len(scratch), socket.MSG_TRUNC)
        client.length += count
    else:
        data = connection.recv(4096)
        count, client.head = len(data), client.head + data
        client.length = len(client.head.partition(b"\r\n\r\n")[2])
    client.last_byte = time.monotonic() - client.began
    client.reads.append((client.began + client.last_byte, client.length))
    if client.length and not client.first_byte:
        client.first_byte = client.last_byte
    return count > 0


def crowd(
    port: int, path: str, count: int, lead: float = 0.0, sample: Callable[[], None] = lambda: None
) -> list[Client]:
    """The first client starts `lead` seconds before the others. Each must get the whole body."""
    clients: list[Client] = []
    scratch = bytearray(4 * MIB)
    with selectors.DefaultSelector() as selector:
        for number in range(count):
            clients.append(Client())
            connection = socket.create_connection(("127.0.0.1", port))
            connection.sendall(f"GET {path} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n".encode())
            selector.register(connection, selectors.EVENT_READ, (connection, clients[-1]))
            time.sleep(0 if number else lead)
        deadline = time.monotonic() + 600
        while selector.get_map() and time.monotonic() < deadline:
            for key, _ in selector.select(1):
                connection, client = key.data
                if not receive(connection, client, scratch):
                    selector.unregister(connection)
                    connection.close()
            sample()
    short = sum(client.length < KINDS[path.split("/")[1]][0] for client in clients)
    if short:
        raise RuntimeError(f"{short} clients of {path} got only part of it")
    return clients


@contextlib.contextmanager
def nginx(origin: int, directive: str) -> Iterator[peers.Peer]:
    upstream = f"proxy_pass http://127.0.0.1:{origin};"
    http = f"""
        proxy_cache_path @DIR@/cache keys_zone=cache:10m use_temp_path=off;
        server {{
            listen 127.0.0.1:@PORT@ reuseport backlog=2048;
            sendfile on; {directive} proxy_cache cache; proxy_cache_key $uri$slice_range; proxy_http_version 1.1;
            location / {{ {upstream} }}
            location /sliced/ {{ cache_slice 1m; proxy_set_header Range $slice_range; {upstream} }}
            location /prefetched/ {{ cache_slice 1m prefetch=4; proxy_set_header Range $slice_range; {upstream} }}
        }}"""
    with rig.nginx(http, main="worker_processes 2;", launcher=()) as server:
        yield peers.Peer(server.port, server.pid)


def twenty_clients(server: peers.Peer, name: str) -> None:
    streams = [crowd(server.port, f"/{kind}/{name}", 20, lead=0.2) for kind in ("long", "live")]
    long, live = (statistics.median(client.first_byte for client in clients[1:]) for clients in streams)
    lag = max(client.lag_behind(streams[0][0]) for client in streams[0][1:])
    for kind in ("expired", "private"):
        crowd(server.port, f"/{kind}/{name}", 1)
    time.sleep(3.5)
    crowd(server.port, f"/expired/{name}", 20)
    slowest = max(client.last_byte for client in crowd(server.port, f"/private/{name}", 20))
    print(
        f"  8 MiB in 8 s: {fetches[f'/long/{name}']} fetches, first byte after {long:.3f} s, "
        f"further ones at most {lag:.3f} s behind the first client; "
        f"live: first byte after {live:.3f} s; expired: {fetches[f'/expired/{name}'] - 1} fetches; "
        f"uncacheable: slowest {slowest:.2f} s"
    )


def throng(server: peers.Peer, name: str) -> None:
    family = peers.family(server.pid)
    memory, sampled = [sum(map(rig.private_memory, family))], [time.monotonic()]

    def sample() -> None:
        if time.monotonic() - sampled[-1] > 0.2:
            memory.append(sum(map(rig.private_memory, family)))
            sampled.append(time.monotonic())

    before = peers.tree_cpu_seconds(server.pid)
    crowd(server.port, f"/large/{name}", THRONG, lead=0.2, sample=sample)
    print(
        f"  {THRONG} clients on 64 MiB: {fetches[f'/large/{name}']} fetches, "
        f"{peers.tree_cpu_seconds(server.pid) - before:.1f} s of processor time, "
        f"{(max(memory) - memory[0]) * 1024 / THRONG:.0f} KiB each"
    )


def cold_slices(server: peers.Peer, name: str) -> None:
    for kind in ("sliced", "prefetched"):
        (alone,) = crowd(server.port, f"/{kind}/{name}-alone", 1)
        slowest = max(client.last_byte for client in crowd(server.port, f"/{kind}/{name}", 20))
        print(f"  20 clients on a cold {kind} file: the slowest has {alone.last_byte / slowest:.0%} of one's rate")


def main() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    origin = OriginServer(("127.0.0.1", 0), Origin)
    threading.Thread(target=origin.serve_forever, daemon=True).start()
    port = origin.server_address[1]
    # These are Traffic Server's own settings for collapsing.
    waiting = {
        "http.cache.open_write_fail_action": 5,
        "http.cache.max_open_read_retries": 100,
        "http.cache.open_read_retry_time": 20,
    }
    for name, start, measures in (
        ("cache_collapse", nginx(port, "cache_collapse on;"), (twenty_clients, throng, cold_slices)),
        ("proxy_cache_lock", nginx(port, "proxy_cache_lock on;"), (twenty_clients, cold_slices)),
        ("Varnish", peers.varnish(port, launcher=()), (twenty_clients, throng)),
        ("TrafficServer", peers.traffic_server(port, launcher=(), records=waiting), (twenty_clients, throng)),
    ):
        print(name, flush=True)
        with start as server:
            for measure in measures:
                measure(server, name)


if __name__ == "__main__":
    main()
