"""What Cache-Status and the status location cost, in instructions counted by callgrind."""

from __future__ import annotations

import rig

DISKS = [f"d{number}" for number in range(12)]
ZONES = "".join(f"proxy_cache_path {disk} keys_zone={disk}:1m use_temp_path=off;" for disk in DISKS)
POOL = "cache_disks p { probe off; " + "".join(f"disk {disk};" for disk in DISKS) + "}"


def cost(settings: str, target: str, requests: int = 2000, *, counted: bool = True) -> float:
    http = f"""
        {ZONES} {POOL}
        server {{ listen unix:@DIR@/origin; return 200 body; }}
        server {{
            listen 127.0.0.1:@PORT@;
            server_name example.com;
            location / {{
                {settings}
                cache_disk_select p $uri;
                proxy_cache $cache_zone;
                proxy_cache_valid 1h;
                proxy_pass http://unix:@DIR@/origin;
            }}
            location = /status {{ {"cache_director_status;" if counted else ""} }}
        }}
    """
    return rig.instructions(http, target, requests=requests)


def main() -> None:
    hit = cost("", "/a")
    rig.show(
        f"Instructions for one request, with {len(DISKS)} disks",
        "",
        {
            "a hit, with no status location": cost("", "/a", counted=False),
            "a hit, counted": hit,
            "a hit with Cache-Status": cost("cache_status_header edge;", "/a"),
            "the JSON": cost("", "/status", 100),
            "the metrics": cost("", "/status?format=prometheus", 100),
            "an explanation": cost("", "/status?explain=http://example.com/a", 100),
        },
    )


if __name__ == "__main__":
    main()
