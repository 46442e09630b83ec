"""series_pass beside the same cache written in Lua (series.lua), and beside `return 200`.

Needs redis-server, libnginx-mod-http-lua, lua-nginx-redis and lua-cjson. Redis shares a core with
the load, and either may limit the rate, so the worker's own time for a request is shown too.
"""

from __future__ import annotations

import contextlib
import functools
import json
import math
import os
import random
import statistics
import subprocess
import time
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

import rig

MODULES = Path(os.environ.get("TEST_NGINX_MODULES", "/usr/lib/nginx/modules"))
EPOCH = 1_700_006_400
DAY = 86_400
WEEK = 7 * DAY

# Adds a record of about 100 bytes for each second from ARGV[1] to ARGV[2].
PRODUCER = """
for second = tonumber(ARGV[1]), tonumber(ARGV[2]) do
    redis.call('ZADD', 'metrics', second, string.format(
        '{"ts":%d,"host":"web1.example.com","requests":%d,"errors":%d,"bytes":%d,"latency":%.3f}',
        second, math.random(500, 1500), math.random(0, 9), math.random(1e6, 9e6), math.random() / 2))
end
"""

# Has wrk send the lines of the file `targets` in turn, from line `place` on.
REPLAY = """
local requests = {}
function init()
    for target in io.lines(targets) do requests[#requests + 1] = wrk.format(nil, target) end
end
function request()
    place = place % #requests + 1
    return requests[place]
end
"""

HTTP = """
    default_type application/json;
    cache_redis redis 127.0.0.1:@REDIS@ timeout=30s;
    series_zone large:64m;
    series_zone small:8m;
    series_field requests sum;
    series_field latency avg;
    series_field latency max as=worst;

    lua_shared_dict large 64m;
    lua_shared_dict small 8m;
    lua_shared_dict leases 1m;
    init_by_lua_block {
        local handler = dofile("@LUA@")
        large = handler(ngx.shared.large, @REDIS@, "metrics", true)
        small = handler(ngx.shared.small, @REDIS@, "metrics", true)
        decoding = handler(ngx.shared.large, @REDIS@, "metrics", false)
    }

    server {
        listen 127.0.0.1:@PORT@;
        location = /return { return 200 '@RECORD@'; }
        location = /module { series_pass redis metrics zone=large; }
        location = /module-small { series_pass redis metrics zone=small; }
        location = /lua { content_by_lua_block { large() } }
        location = /lua-small { content_by_lua_block { small() } }
        location = /lua-decoding { content_by_lua_block { decoding() } }
    }
"""


@dataclass
class Workload:
    title: str
    # Each contender's name and location. The first is the base of the ratios.
    contenders: dict[str, str]
    queries: list[str]
    connections: int = 32


def intervals(count: int, within: int, longest: int, steps: range = range(1, 2)) -> list[str]:
    chance = random.Random(longest)
    starts = (EPOCH + chance.randrange(within - longest) for _ in range(count))
    return [
        f"?from={start}&to={start + chance.randrange(longest)}&step={chance.choice(steps)}"
        for start in starts
    ]


def workloads() -> list[Workload]:
    pair = {"Lua": "/lua", "series_pass": "/module"}
    return [
        Workload("Warm records, up to a minute", pair, intervals(1000, DAY, 60)),
        Workload("Warm records, up to ten minutes", pair, intervals(1000, DAY, 600)),
        Workload(
            "Warm buckets of 10 to 120 s, up to six hours",
            {"Lua, packed numbers": "/lua", "Lua, cached JSON": "/lua-decoding", "series_pass": "/module"},
            intervals(100, DAY, 6 * 3600, range(10, 121)),
            connections=4,
        ),
        Workload(
            "Warm buckets of 2 to 30 minutes, up to a day",
            {"Lua, packed numbers": "/lua", "series_pass": "/module"},
            intervals(100, 2 * DAY, DAY, range(120, 1801)),
            connections=4,
        ),
        Workload(
            "Bad hit rate: records, up to ten minutes of a week, 8 MB of cache",
            {"Lua": "/lua-small", "series_pass": "/module-small"},
            intervals(50_000, WEEK, 600),
        ),
        Workload("The last second", {"return 200": "/return", "series_pass": "/module"}, [""]),
    ]


def check_agreement(server: rig.Nginx, workload: Workload) -> None:
    """Fails unless the contenders give the same answers, up to the rounding of a float sum."""
    for query in filter(None, workload.queries[:10]):
        urls = (server.url(path + query) for path in workload.contenders.values())
        first, *others = (json.loads(rig.get(url)) for url in urls)
        for other in others:
            for left, right in zip(first, other, strict=True):
                latencies = left["latency"], right["latency"]
                if {**left, "latency": 0} != {**right, "latency": 0} or not math.isclose(*latencies):
                    raise RuntimeError(f"{query}: {left} is not {right}")


def compare(server: rig.Nginx, workload: Workload) -> None:
    check_agreement(server, workload)
    (worker,) = server.workers()
    script = server.dir / "replay.lua"
    costs: dict[str, list[float]] = {name: [] for name in workload.contenders}

    def measure(name: str, targets: Path) -> float:
        line = len(costs[name]) * len(workload.queries) // rig.ROUNDS
        before = rig.cpu_seconds(worker)
        script.write_text(f"targets, place = {json.dumps(str(targets))}, {line}{REPLAY}")
        rate = rig.wrk(server.url("/"), "-s", script, connections=workload.connections)
        rig.get(server.url("/return"))  # Lets the requests that wrk left behind end.
        costs[name].append((rig.cpu_seconds(worker) - before) / (rate * rig.SECONDS) * 1e6)
        return rate

    cases = {}
    for name, path in workload.contenders.items():
        targets = server.dir / f"{path[1:]}.targets"
        targets.write_text("".join(f"{path}{query}\n" for query in workload.queries))
        cases[name] = functools.partial(measure, name, targets)
        # A warm workload is asked once through; the other fills the cache.
        with contextlib.closing(HTTPConnection("127.0.0.1", server.port)) as connection:
            for query in workload.queries[:1000]:
                connection.request("GET", path + query)
                connection.getresponse().read()

    rig.show(workload.title, "req/s", rig.interleave(cases))
    rig.show("  the worker's time", "us/req", {name: statistics.median(costs[name]) for name in costs})


def main() -> None:
    port = rig.free_port()
    redis = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    lua = "".join(f"load_module {MODULES}/{name}_module.so;" for name in ("ndk_http", "ngx_http_lua"))
    with rig.folder() as home, rig.daemon([*rig.ON_LOAD_CORE, *redis, "--dir", home], port):

        def ask(*words: object) -> str:
            return subprocess.check_output(["redis-cli", "-p", str(port), *map(str, words)], text=True)

        ask("EVAL", PRODUCER, 0, EPOCH, EPOCH + WEEK - 1)
        http = HTTP.replace("@REDIS@", str(port)).replace("@LUA@", str(rig.ROOT / "bench/series.lua"))
        http = http.replace("@RECORD@", f"[{ask('ZRANGE', 'metrics', 0, 0).strip()}]")
        with rig.nginx(http, main=lua) as server:
            for workload in workloads():
                # Records for the present, written ahead in place of a running producer.
                now = int(time.time())
                ask("ZREMRANGEBYSCORE", "metrics", EPOCH + WEEK, "+inf")
                ask("EVAL", PRODUCER, 0, now - 20, now + 20 + 2 * rig.ROUNDS * rig.SECONDS)
                compare(server, workload)


if __name__ == "__main__":
    main()
