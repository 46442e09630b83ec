"""Throughput from one disk, six, and five of six. The disks are simulated: see slow_disks.c."""

from __future__ import annotations

import contextlib
import subprocess
import time
from functools import partial
from pathlib import Path

import rig

RATE = 10 << 20
OBJECT = 32 << 10
OBJECTS = 12_000
CLIENTS = 240

# Each request is for a random small file, or for a random slice of the one large file.
LOAD = f"""
request = function()
    local n = math.random({OBJECTS}) - 1
    if wrk.path == "/small" then return wrk.format(nil, "/small?" .. n) end
    local range = string.format("bytes=%d-%d", n * {OBJECT}, (n + 1) * {OBJECT} - 1)
    return wrk.format(nil, nil, {{ Range = range }})
end
"""


def start(stack: contextlib.ExitStack, origin: rig.Nginx, disks: int, ready: Path) -> rig.Nginx:
    """A filled cache, whose last disk depends on the ready file."""
    ready.touch()
    zones = "".join(
        f"proxy_cache_path @DIR@/disk{n} levels=1 keys_zone=d{n}:8m use_temp_path=off inactive=1h;"
        for n in range(disks)
    )
    pool = "".join(f"disk d{n};" for n in range(1, disks)) + f"disk d0 ready={ready};"
    passed = f"proxy_pass http://127.0.0.1:{origin.port}/large;"
    server = rig.nginx(
        f"""{zones} cache_disks pool {{ {pool} }}
        aio threads; output_buffers 1 64k;
        proxy_cache $cache_zone; proxy_cache_key $request_uri$slice_range;
        proxy_cache_valid 200 206 1h; proxy_set_header Range $slice_range;
        server {{ listen 127.0.0.1:@PORT@;
            location /small {{
                cache_disk_select pool $request_uri; proxy_pass http://127.0.0.1:{origin.port};
            }}
            location /striped {{ cache_disk_select pool $uri$slice_range; cache_slice {OBJECT}; {passed} }}
            location /together {{ cache_disk_select pool $uri; cache_slice {OBJECT}; {passed} }}
        }}""",
        main="worker_rlimit_nofile 4096;",
        launcher=["env", f"LD_PRELOAD={origin.dir}/slow_disks.so", *rig.ON_SERVER_CORE],
    )
    return stack.enter_context(server)


def fill(server: rig.Nginx, target: str) -> None:
    """One byte of each object: sending more would be a read of the slow disk."""
    lines = (
        f'url="{server.url(f"{target}?{n}")}"\nhead\n'
        if target == "/small"
        else f'url="{server.url(target)}"\nrange={n * OBJECT}-{n * OBJECT}\n'
        for n in range(OBJECTS)
    )
    script = "next\n".join(f'{line}fail\nnoproxy="*"\n' for line in lines)
    command = ["curl", "-sS", "--no-progress-meter", "--parallel", "-K", "-"]
    subprocess.run(command, input=script, text=True, stdout=subprocess.DEVNULL, check=True)


def main() -> None:
    with contextlib.ExitStack() as stack:
        site = "server { listen 127.0.0.1:@PORT@; root @DIR@; }"
        origin = stack.enter_context(rig.nginx(site, module=False, launcher=rig.ON_LOAD_CORE))
        home = origin.dir
        for name, length in (("small", OBJECT), ("large", OBJECT * OBJECTS)):
            with (home / name).open("wb") as file:
                file.truncate(length)
        (home / "load.lua").write_text(LOAD)
        source = rig.ROOT / "bench/slow_disks.c"
        command = ["cc", "-shared", "-fPIC", "-O1", f"-DDISK_RATE={RATE}", "-o", f"{home}/slow_disks.so"]
        subprocess.run([*command, source], check=True)

        one, six, five = (
            start(stack, origin, disks, home / f"ready{n}") for n, disks in enumerate((1, 6, 6))
        )
        fill(five, "/small")
        (home / "ready2").unlink()
        time.sleep(2)
        cases = {
            "many files, one disk": (one, "/small"),
            "many files, six disks": (six, "/small"),
            "many files, six disks with one dead": (five, "/small"),
            "one hot file, six disks, not striped": (six, "/together"),
            "one hot file, six disks, striped": (six, "/striped"),
        }
        for server, target in cases.values():
            fill(server, target)

        def rate(server: rig.Nginx, target: str) -> float:
            options = ("-s", home / "load.lua")
            seconds = rig.SECONDS * 5
            requests = rig.wrk(server.url(target), *options, connections=CLIENTS, seconds=seconds)
            # What was queued when the load stopped is not the next round's.
            time.sleep(1)
            return requests * OBJECT / (1 << 20)

        rates = {name: partial(rate, *case) for name, case in cases.items()}
        title = f"Hits from simulated disks of {RATE >> 20} MiB/s each"
        rig.show(title, "MiB/s", rig.interleave(dict(rates), min(rig.ROUNDS, 2)))


if __name__ == "__main__":
    main()
