"""Hits from cache_memory beside plain proxy_cache, open_file_cache, Varnish and Traffic Server."""

import contextlib
import random
import re
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import peers
import rig

KIB = 1 << 10
SIZES = (1, 16, 32, 64)
ZONE_MIB = 16
# The working set is ten times the zone, in files of this size.
SET_KIB = 16
SET_FILES = 10 * ZONE_MIB * KIB // SET_KIB

PLAIN = "proxy_cache d0;"
ON_DISKS = "cache_disk_select pool $uri; cache_revision site; proxy_cache $cache_zone;"
LOCATIONS = {
    "plain proxy_cache": PLAIN,
    "open_file_cache": f"{PLAIN} open_file_cache max=500;",
    "4 disks and cache_revision": ON_DISKS,
    "the same with cache_memory": f"{ON_DISKS} cache_memory hot;",
}

Servers = dict[str, peers.Peer]


@contextlib.contextmanager
def start_origin() -> Iterator[rig.Nginx]:
    """/N/ANYTHING is a file of N KiB."""
    site = r"""server { listen 127.0.0.1:@PORT@; root @DIR@; default_type image/jpeg;
        add_header Cache-Control max-age=6000; rewrite ^(/\d+)/ $1 break; }"""
    with rig.nginx(site, module=False, launcher=rig.ON_LOAD_CORE) as origin:
        for size in SIZES:
            (origin.dir / str(size)).write_bytes(random.Random(size).randbytes(size * KIB))
        yield origin


def start_caches(stack: contextlib.ExitStack, origin: int, certificate: Path | None = None) -> Servers:
    """With a certificate they speak TLS and HTTP/2, which leaves Varnish out."""
    zones = "".join(f"proxy_cache_path d{n} levels=1:2 keys_zone=d{n}:10m use_temp_path=off;" for n in range(4))
    shared = f"""cache_disks pool {{ disk d0; disk d1; disk d2; disk d3; }}
        cache_revision_zone site:8m; cache_memory_zone hot:{ZONE_MIB}m;"""
    tls = f" ssl http2; ssl_certificate {certificate}; ssl_certificate_key {certificate}; ssl_protocols TLSv1.3"
    servers = {}
    for name, location in LOCATIONS.items():
        has_module = location.startswith(ON_DISKS)
        http = f"""{zones} {shared if has_module else ""}
            server {{ listen 127.0.0.1:@PORT@{tls if certificate else ""}; sendfile on; location / {{
                {location} proxy_cache_key $uri$is_args$args; proxy_pass http://127.0.0.1:{origin};
            }} }}"""
        server = stack.enter_context(rig.nginx(http, module=has_module))
        servers[name] = peers.Peer(server.port, server.pid)
    servers["Traffic Server"] = stack.enter_context(peers.traffic_server(origin, certificate=certificate))
    if not certificate:
        servers["Varnish"] = stack.enter_context(peers.varnish(origin))
    return servers


def cpu_seconds(server: peers.Peer) -> float:
    return sum(rig.cpu_seconds(pid) for pid in peers.family(server.pid))


def h2load(server: peers.Peer, scheme: str, *options: str) -> float:
    """Requests for each second of the server's processor time. A failure fails the benchmark."""
    before = cpu_seconds(server)
    command = [*rig.ON_LOAD_CORE, "h2load", "-B", f"{scheme}://127.0.0.1:{server.port}", *options]
    report = subprocess.check_output(command, text=True)
    succeeded, failed = map(int, re.findall(r"(\d+) succeeded, (\d+) failed", report)[0])
    if failed or not succeeded:
        raise RuntimeError(report)
    return succeeded / (cpu_seconds(server) - before)


def wrk(server: peers.Peer, target: str, *options: str | Path) -> float:
    before = cpu_seconds(server)
    return rig.wrk(server.url(target), *options) * rig.SECONDS / (cpu_seconds(server) - before)


def one_file(servers: Servers) -> None:
    for size in SIZES:
        target = f"/{size}/hot"
        for server in servers.values():
            h2load(server, "http", "--h1", "-n5", target)
        cases = {name: partial(wrk, it, target) for name, it in servers.items()}
        rig.show(f"One file of {size} KiB", "req/s", rig.abreast(dict(cases)))


def over_tls(servers: Servers) -> None:
    for protocol, size, options in (
        ("HTTP/1.1", 1, ("--h1", "-c16")),
        ("HTTP/1.1", 64, ("--h1", "-c16")),
        ("HTTP/2", 1, ("-c4", "-m8")),
        ("HTTP/2", 16, ("-c4", "-m8")),
    ):
        target = f"/{size}/hot"
        for server in servers.values():
            h2load(server, "https", "--h1", "-n5", target)
        cases = {
            name: partial(h2load, it, "https", *options, f"-D{rig.SECONDS}", target) for name, it in servers.items()
        }
        rig.show(f"One file of {size} KiB, {protocol} over TLS", "req/s", rig.abreast(dict(cases)))


def working_set(servers: Servers, scratch: Path) -> None:
    targets = [f"/{SET_KIB}/{number}" for number in range(SET_FILES)]
    (scratch / "all").write_text("\n".join(targets))
    for server in servers.values():
        h2load(server, "http", "--h1", f"-n{SET_FILES}", "-i", str(scratch / "all"))
    # The tenth power of a uniform draw is the continuous form of Zipf's law with exponent 0.9.
    draws = {"Zipf 0.9": f"(1 + math.random() * {SET_FILES**0.1 - 1}) ^ 10", "uniform": f"math.random({SET_FILES})"}
    for title, draw in draws.items():
        script = scratch / "draw.lua"
        script.write_text(f"""
            math.randomseed(os.time())
            function request()
                local rank = {draw}
                return wrk.format(nil, "/{SET_KIB}/" .. math.floor(rank) - 1)
            end""")
        cases = {name: partial(wrk, it, "/", "-s", script) for name, it in servers.items()}
        rig.show(f"Files of {SET_KIB} KiB, ten times the zone, {title}", "req/s", rig.abreast(dict(cases)))


def make_certificate(scratch: Path) -> Path:
    path = scratch / "site.pem"
    command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    subprocess.run([*command, "-subj", "/CN=localhost", "-keyout", path, "-out", path], check=True, capture_output=True)
    return path


def main() -> None:
    with start_origin() as origin, rig.folder() as scratch:
        with contextlib.ExitStack() as stack:
            servers = start_caches(stack, origin.port)
            one_file(servers)
            working_set(servers, scratch)
        with contextlib.ExitStack() as stack:
            servers = start_caches(stack, origin.port, make_certificate(scratch))
            over_tls(servers)
    subprocess.run(["cargo", "run", "--quiet", "--release", "--example", "memory"], cwd=rig.ROOT, check=True)


if __name__ == "__main__":
    main()
