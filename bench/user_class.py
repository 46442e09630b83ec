"""What $user_class costs: instructions for each request, counted by callgrind, and load time."""

from __future__ import annotations

import subprocess
import time
from pathlib import Path

import rig

CHROME = (
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/143.0.{}.0 Safari/537.36"
)
COOKIES = "_ga=GA1.1.1234567890.1700000000; theme=dark; consent=yes; _fbp=fb.1.1700000000.123456789"
OTHER_HEADERS = {"Accept": "*/*", "Accept-Language": "en", "Referer": "https://example.com/"}


def per_request(settings: str, reply: str, cookies: str = COOKIES, repeats: bool = True) -> float:
    def headers(number: int) -> dict[str, str]:
        agent = CHROME.format(1000 if repeats else 1000 + number)
        return {**OTHER_HEADERS, "User-Agent": agent, "Cookie": cookies}

    server = f'{settings} server {{ listen 127.0.0.1:@PORT@; return 200 "{reply}"; }}'
    return rig.instructions(server, "/", headers, requests=1000)


def load_cost(home: Path, settings: str) -> tuple[float, float]:
    """Milliseconds and peak megabytes of `nginx -t`."""
    text = f"load_module {rig.MODULE}; pid nginx.pid; error_log stderr; events {{}} http {{ access_log off; {settings} }}"
    (home / "nginx.conf").write_text(text)
    command = ["/usr/bin/time", "-f%M", rig.NGINX, "-tq", "-p", f"{home}/", "-c", "nginx.conf", "-e", "stderr"]
    start = time.monotonic()
    kilobytes = subprocess.run(command, capture_output=True, check=True).stderr.split()[-1]
    return (time.monotonic() - start) * 1000, int(kilobytes) / 1024


def main() -> None:
    session = "user_class_cookie sessionid;"
    usual_map = "map $http_user_agent $class { default anonymous; ~*bot|crawl|spider bot; }"
    long_cookies = "; ".join([COOKIES] * 10)
    base, long_base = per_request("", "$scheme"), per_request("", "$scheme", long_cookies)
    rig.show(
        "Instructions that classing adds to a request from Chrome",
        "",
        {
            "map on bot|crawl|spider, no cookie": per_request(usual_map, "$class") - base,
            "$user_class, 4 cookies": per_request(session, "$user_class") - base,
            "$user_class, 4 cookies, agent not seen before": per_request(session, "$user_class", repeats=False) - base,
            "$user_class, 40 cookies": per_request(session, "$user_class", long_cookies) - long_base,
        },
    )

    with rig.folder() as home:
        used = "log_format classes $user_class;"
        cases = {"$user_class unused": "", "built-in rules": used}
        for count in (2_000, 20_000):
            (home / f"{count}.txt").write_text("".join(f"agent-{n * 7919:x}/\n" for n in range(count)))
            cases[f"and {count:,} patterns"] = f"{used} user_class_bot file={count}.txt;"
        for index, (title, unit) in enumerate([("Time of nginx -t", "ms"), ("Its peak memory", "MB")]):
            measures = {name: lambda text=text, i=index: load_cost(home, text)[i] for name, text in cases.items()}
            rig.show(title, unit, rig.interleave(measures))


if __name__ == "__main__":
    main()
