"""What cache_rfc9111 adds to a 1 KiB hit, in instructions counted by callgrind."""

from __future__ import annotations

from urllib.request import Request, urlopen

import rig

BROWSER = {
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
    "Accept": "*/*",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Accept-Language": "en-US,en;q=0.5",
}
ORIGIN = f"""server {{
    listen 127.0.0.1:@PORT@;
    add_header ETag '"1"';
    add_header Last-Modified "Sat, 01 Jan 2000 00:00:00 GMT";
    add_header Cache-Control $arg_says;
    return 200 "{"x" * 1024}";
}}"""
OTHERS = {
    "beside a ledger": "cache_revision site;",
    "alone": "",
}


def post(server: rig.Nginx) -> None:
    urlopen(Request(server.url("/other"), data=b"x")).close()


def main() -> None:
    with rig.nginx(ORIGIN, module=False) as origin:

        def count(location: str, target: str) -> float:
            http = f"""proxy_cache_path @DIR@/d keys_zone=d:1m;
                cache_revision_zone site:1m state=@DIR@/state;
                server {{ listen 127.0.0.1:@PORT@; location / {{
                    {location} proxy_cache d; proxy_cache_valid 1h;
                    proxy_pass http://127.0.0.1:{origin.port};
                }} }}"""
            return rig.instructions(http, target, lambda _: BROWSER, requests=1000, prepare=post)

        for says, target in (("Cache-Control", "/a?says=public,max-age=3600"), ("none", "/a")):
            for name, others in OTHERS.items():
                counts = {it: count(f"{others} cache_rfc9111 {it};", target) for it in ("off", "on")}
                rig.show(f"A hit {name}, with the origin's lifetime in: {says}", "instr.", counts)


if __name__ == "__main__":
    main()
