"""A small cache hit with everything on, beside plain proxy_cache and the usual alternatives."""

from __future__ import annotations

import contextlib
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import rig

AGENT = (
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/141.0.{}.0 Safari/537.36"
)
TARGET = "/images/2026/12/harbour-at-dawn.jpg"
LUA = "".join(
    f"load_module /usr/lib/nginx/modules/{name}_module.so;" for name in ("ndk_http", "ngx_http_lua")
)
KEY = "$host$uri$is_args$args"


@dataclass
class Setup:
    location: str
    disks: int = 4
    http: str = ""
    main: str = ""
    module: bool = False

    def text(self, origin: int) -> str:
        zones = "".join(
            f"proxy_cache_path @DIR@/d{n} keys_zone=d{n}:1m use_temp_path=off;"
            for n in range(self.disks)
        )
        return f"""{zones} {self.http}
            server {{ listen 127.0.0.1:@PORT@; location / {{
                {self.location} proxy_cache_valid 1h; proxy_pass http://127.0.0.1:{origin};
            }} }}"""


def plain(module: bool) -> Setup:
    return Setup(f"proxy_cache d0; proxy_cache_key {KEY};", disks=1, module=module)


def directed(disks: int) -> Setup:
    pool = "".join(f"disk d{n};" for n in range(disks))
    return Setup(
        f"""cache_disk_select pool $uri; cache_revision site; cache_purge_allow 127.0.0.1;
            proxy_cache $cache_zone; proxy_cache_key {KEY}$user_class;""",
        http=f"cache_disks pool {{ {pool} }} cache_revision_zone site:16m state=@DIR@/state;",
        disks=disks,
        module=True,
    )


def mapped() -> Setup:
    return Setup(
        f"proxy_cache $zone; proxy_cache_key {KEY}$class;",
        http="""split_clients $uri $zone { 25% d0; 25% d1; 25% d2; * d3; }
            map $http_user_agent $class { default anonymous; ~*(bot|crawl|spider) bot; }""",
    )


def scripted() -> Setup:
    """Walks the disks from a hash of the URI, and takes the first whose flag file opens."""
    return Setup(
        f"""set_by_lua_block $zone {{
                local start = ngx.crc32_short(ngx.var.uri)
                for step = 0, 3 do
                    local zone = "d" .. (start + step) % 4
                    local flag = io.open("@DIR@/" .. zone)
                    if flag then flag:close() return zone end
                end
                return "off"
            }}
            proxy_cache $zone; proxy_cache_key {KEY};""",
        main=LUA,
    )


def varnish(stack: contextlib.ExitStack, home: Path, origin: int, header: str) -> Callable[[], float]:
    port = rig.free_port()
    command = [*rig.ON_SERVER_CORE, "varnishd", "-F", "-n", f"{home}/varnish", "-T", "none"]
    command += ["-a", f"127.0.0.1:{port}", "-b", f"127.0.0.1:{origin}", "-t", "3600"]
    manager = stack.enter_context(rig.daemon(command, port, quiet=True))
    url = f"http://127.0.0.1:{port}{TARGET}"
    rig.get(url)
    child = int(subprocess.check_output(["pgrep", "-P", str(manager.pid)]))
    return partial(rig.efficiency, child, url, "-H", header)


def main() -> None:
    setups = {
        "plain proxy_cache": plain(module=False),
        "the same again, as a control": plain(module=False),
        "the same with an idle thread pool": replace(plain(module=False), main="thread_pool idle threads=1;"),
        "module loaded, unused": plain(module=True),
        "4 disks, cache_revision, $user_class": directed(4),
        "the same with 40 disks": directed(40),
        "4 disks etc., from cache_memory": replace(
            directed(4), http=f"{directed(4).http} cache_memory_zone hot:16m; cache_memory hot;"
        ),
        "split_clients and a bot map": mapped(),
        "Lua disk choice with flag files": scripted(),
    }
    with contextlib.ExitStack() as stack:
        site = f'server {{ listen 127.0.0.1:@PORT@; return 200 "{"x" * 1024}"; }}'
        origin = stack.enter_context(rig.nginx(site, module=False))

        def count(setup: Setup, agents: int = 1, purged: Sequence[str] = ()) -> float:
            return rig.instructions(
                setup.text(origin.port),
                TARGET,
                lambda number: {"User-Agent": AGENT.format(1000 + number % agents)},
                main=setup.main,
                module=setup.module,
                prepare=lambda server: [rig.get(server.url(it), method="PURGE") for it in purged],
            )

        counts = {name: count(setup) for name, setup in setups.items()}
        counts["4 disks etc., after purges of other URLs"] = count(directed(4), purged=("/a", "/css/*"))
        counts["the same with 10 disks"] = count(directed(10), purged=("/a", "/css/*"))
        counts["4 disks etc., no two User-Agents alike"] = count(directed(4), agents=9000)
        rig.show("A 1 KiB hit, by callgrind", "instr.", counts)

        servers = {
            name: stack.enter_context(rig.nginx(it.text(origin.port), main=it.main, module=it.module))
            for name, it in setups.items()
        }
        header = f"User-Agent: {AGENT.format(1000)}"
        cases = {name: server.load(TARGET, "-H", header) for name, server in servers.items()}
        cases["Varnish"] = varnish(stack, origin.dir, origin.port, header)
        rig.show("A 1 KiB hit, one core", "req/s", rig.abreast(cases))
        memory = {name: rig.private_memory(it.workers()[0]) for name, it in servers.items()}
        rig.show("The worker's private memory", "MiB", memory)


if __name__ == "__main__":
    main()
