"""Varnish and Traffic Server in front of an origin on loopback, each in a scratch folder."""

import contextlib
import os
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import rig


@dataclass
class Peer:
    port: int
    pid: int

    def url(self, target: str) -> str:
        return f"http://127.0.0.1:{self.port}{target}"


@contextlib.contextmanager
def varnish(origin: int, launcher: Sequence[str] = rig.ON_SERVER_CORE) -> Iterator[Peer]:
    port = rig.free_port()
    with rig.folder() as home:
        command = [*launcher, "varnishd", "-F", "-j", "none", "-n", f"{home}/varnish", "-T", "none"]
        command += ["-a", f"127.0.0.1:{port}", "-b", f"127.0.0.1:{origin}", "-s", "malloc,512m"]
        command += ["-t", "3600", "-p", "default_grace=0"]
        with rig.daemon(command, port, quiet=True) as process:
            yield Peer(port, process.pid)


@contextlib.contextmanager
def traffic_server(
    origin: int,
    launcher: Sequence[str] = rig.ON_SERVER_CORE,
    storage: Sequence[Path] = (),
    records: Mapping[str, int] | None = None,
    certificate: Path | None = None,
) -> Iterator[Peer]:
    """`storage` lists folders for its cache, and `records` overrides integer settings.

    With a `certificate`, whose file holds its key too, it speaks TLS and HTTP/2.
    """
    port = rig.free_port()
    with rig.folder() as home:
        shutil.copytree("/etc/trafficserver", home / "etc")
        (home / "etc/storage.config").write_text("".join(f"{it} 512M\n" for it in storage or [home]))
        (home / "etc/remap.config").write_text(f"map / http://127.0.0.1:{origin}/\n")
        if certificate:
            (home / "etc/ssl_multicert.config").write_text(f"dest_ip=* ssl_cert_name={certificate.name}\n")
        texts = {
            "http.server_ports": f"{port}:ip-in=127.0.0.1{':ssl' if certificate else ''}",
            "ssl.server.cert.path": certificate.parent if certificate else home,
            "admin.user_id": "#-1",
            "local_state_dir": home,
            "log.logfile_dir": home,
            "crash_log_helper": "NULL",
        }
        numbers = {
            "log.logging_enabled": 0,
            "exec_thread.autoconfig": 0,
            "exec_thread.limit": 1,
            "http.wait_for_cache": 1,
            "cache.ram_cache.size": 128 << 20,
            **(records or {}),
        }
        with (home / "etc/records.config").open("a") as file:
            for kind, values in (("STRING", texts), ("INT", numbers)):
                for name, value in values.items():
                    file.write(f"CONFIG proxy.config.{name} {kind} {value}\n")
        command = [*launcher, "env", f"PROXY_CONFIG_CONFIG_DIR={home}/etc", "traffic_server"]
        with rig.daemon(command, port, quiet=True) as process:
            # It listens before its cache is ready.
            time.sleep(3)
            yield Peer(port, process.pid)


def family(pid: int) -> list[int]:
    """A process and its descendants."""
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = []
    for path in lists:
        with contextlib.suppress(OSError):
            children += [int(child) for child in path.read_text().split()]
    return [pid, *(member for child in children for member in family(child))]


def tree_cpu_seconds(pid: int) -> float:
    """The processor time of a process and its descendants, with that of threads that have ended."""
    fields = [Path(f"/proc/{it}/stat").read_text().rpartition(")")[2].split() for it in family(pid)]
    return sum(int(it[11]) + int(it[12]) for it in fields) / os.sysconf("SC_CLK_TCK")
