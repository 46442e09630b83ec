"""Clients that check every byte they get, and that nothing purged comes back."""

from __future__ import annotations

import contextlib
import io
import json
import random
import subprocess
import time
import zlib
from collections import Counter
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPException, HTTPMessage, parse_headers

from files import File

# A response that makes no progress for this long is a deadlock.
PATIENCE = 60
SERIES_START, SERIES_LENGTH = 1_700_000_000, 40_000
CLASSES = {
    "anonymous": {"User-Agent": "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"},
    "bot": {"User-Agent": "Googlebot/2.1"},
    "logged_in": {"Cookie": "session=1"},
}


def record(second: int) -> dict[str, int]:
    return {"ts": second, "value": second % 997}


@dataclass
class Reply:
    status: int = 0
    headers: HTTPMessage = field(default_factory=HTTPMessage)
    body: bytes = b""
    is_complete: bool = False


class Client:
    def __init__(self, ports: tuple[int, int], files: dict[str, File], seed: int) -> None:
        self.connection = HTTPConnection("127.0.0.1", ports[0], timeout=PATIENCE)
        self.http2_port = ports[1]
        self.files = list(files.values())
        self.random = random.Random(seed)
        self.tally: Counter[str] = Counter()
        self.defects: list[str] = []

    def act(self) -> None:
        file = self.random.choice(self.files)
        draw = self.random.random()
        if draw < 0.01:
            self.replace(file)
        elif draw < 0.11:
            self.read_series()
        elif draw < 0.12:
            self.read_status()
        elif draw < 0.4:
            # All clients choose the same file for a moment, and so meet at its fetch.
            self.read_file(random.Random(int(time.monotonic() * 3)).choice(self.files))
        else:
            self.read_file(file)

    def report(self, kind: str, detail: object) -> None:
        self.defects.append(f"{time.strftime('%H:%M:%S')} {kind}: {detail}")

    def ask(self, target: str, headers: dict[str, str], method: str = "GET", pace: str = "") -> Reply:
        reply, parts = Reply(), []
        try:
            self.connection.request(method, target, headers=headers)
            response = self.connection.getresponse()
            reply.status, reply.headers = response.status, response.headers
            while part := response.read(1 << 17):
                parts.append(part)
                if pace == "leaves":
                    raise ConnectionAbortedError
                time.sleep(0.02 * (pace == "slow"))
            reply.is_complete = not response.length
        except TimeoutError:
            self.report("deadlock", f"{method} {target} {headers}")
        except (OSError, HTTPException):
            pass
        if not reply.is_complete:
            self.connection.close()
        reply.body = b"".join(parts)
        return reply

    def ask_http2(self, target: str, headers: dict[str, str]) -> Reply:
        command = ["curl", "-si", "--noproxy", "*", "--http2-prior-knowledge", "--max-time", str(PATIENCE)]
        command += [f"-H{name}: {value}" for name, value in headers.items()]
        done = subprocess.run([*command, f"http://127.0.0.1:{self.http2_port}{target}"], capture_output=True)
        if done.returncode == 28:
            self.report("deadlock", f"HTTP/2 {target} {headers}")
        if b"\r\n\r\n" not in done.stdout:
            return Reply()
        stream = io.BytesIO(done.stdout)
        return Reply(int(stream.readline().split()[1]), parse_headers(stream), stream.read(), not done.returncode)

    def read_file(self, file: File, *, plainly: bool = False) -> bool:
        """Returns whether all of it came."""
        user_class = self.random.choice(list(CLASSES))
        headers = {**CLASSES[user_class], "Accept-Language": self.random.choice(("en", "fr"))}
        cuts = sorted(self.random.sample(range(file.size), self.random.choice((0, 0, 2, 2, 4))))
        spans = [] if plainly else list(zip(cuts[::2], cuts[1::2]))
        if spans:
            headers["Range"] = "bytes=" + ",".join(f"{first}-{last}" for first, last in spans)
        elif file.way == "gzip":
            headers["Accept-Encoding"] = "gzip"
        pace = "" if plainly else self.random.choices(("", "slow", "leaves", "http2"), (85, 5, 5, 5))[0]

        oldest = file.oldest_allowed
        if pace == "http2":
            reply = self.ask_http2(file.path, headers)
        else:
            reply = self.ask(file.path, headers, pace=pace)
        if reply.status not in (200, 206):
            self.tally["failed requests"] += 1
            if reply.status not in (0, 500, 502, 503, 504):
                self.report("wrong status", f"{reply.status} for {file.path} {headers}")
            return False

        version = int(reply.headers["X-Version"])
        case = f"{file.path} {headers} {pace} version {version}, {reply.headers['Cache-Status']}"
        if version < oldest:
            self.report("purged hit", f"{case}, purged up to {oldest}")
        if reply.headers.get("X-Class", user_class) != user_class:
            self.report("wrong class", case)
        self.compare(reply, expected_body(reply, file.content(version), spans), case)
        self.tally["whole responses" if reply.is_complete else "left or broken off"] += 1
        return reply.is_complete

    def compare(self, reply: Reply, expected: bytes, case: str) -> None:
        body = reply.body
        if reply.headers["Content-Encoding"] == "gzip":
            body = zlib.decompressobj(wbits=31).decompress(body)
        if body != (expected if reply.is_complete else expected[: len(body)]):
            wrong = [at for at, (got, wanted) in enumerate(zip(body, expected)) if got != wanted]
            span = f", wrong from {wrong[0]} to {wrong[-1]}" if wrong else ""
            zeros = " and all zeros" if wrong and not any(body[at] for at in wrong) else ""
            self.report("wrong body", f"{case}: {len(body)} of {len(expected)} bytes{span}{zeros}")
        self.tally["bytes verified"] += len(body)

    def replace(self, file: File) -> None:
        """Gives the file a new version, and mostly purges the old one in some way."""
        file.version += 1
        target, headers, covered = self.random.choices(
            [
                (file.path, {}, [file]),
                (file.path, {"Purge-Mode": "soft"}, []),
                (file.path, {"Purge-Over": "1s"}, [file]),
                (f"/{file.way}/*", {}, [it for it in self.files if it.way == file.way]),
                ("/", {"Surrogate-Key": file.kind}, [it for it in self.files if it.kind == file.kind]),
                ("", {}, []),
            ],
            (40, 15, 5, 4, 2, 34),
        )[0]
        if not target:
            return
        versions = [(it, it.version) for it in covered]
        route = target if target != "/" else f"/{file.way}/"
        if self.ask(route, headers, "PURGE").status == 200:
            self.tally["purges"] += 1
            time.sleep(1.1 * ("Purge-Over" in headers))
            for it, version in versions:
                it.oldest_allowed = max(it.oldest_allowed, version)

    def read_series(self) -> bool:
        step = self.random.choice((1, 1, 7, 60))
        first = SERIES_START + self.random.randrange(SERIES_LENGTH - 2000)
        seconds = range(first + self.random.randrange(2000), first - 1, -1)
        target = f"/series?from={first}&to={seconds[0]}&step={step}"
        reply = self.ask(target, {})
        if reply.status != 200 or not reply.is_complete:
            self.tally["failed requests"] += 1
            return False
        expected = list(map(record, seconds))
        if step > 1:
            buckets: dict[int, dict[str, int]] = {}
            for it in expected:
                start = it["ts"] // step * step
                bucket = buckets.setdefault(start, {"ts": start, "count": 0, "value": 0})
                bucket["count"] += 1
                bucket["value"] += it["value"]
            expected = list(buckets.values())
        if parse_json(reply.body) != expected:
            self.report("wrong body", target)
        self.tally["whole responses"] += 1
        return True

    def read_status(self) -> None:
        reply = self.ask(self.random.choice(("/status", "/status?explain=127.0.0.1/pages/a")), {})
        if reply.is_complete and (reply.status != 200 or parse_json(reply.body) is None):
            self.report("wrong body", f"/status gave {reply.status}")


def parse_json(text: bytes) -> object:
    with contextlib.suppress(ValueError):
        return json.loads(text)
    return None


def expected_body(reply: Reply, content: bytes, spans: list[tuple[int, int]]) -> bytes:
    if reply.status == 200:
        return content
    if len(spans) == 1:
        return content[spans[0][0] : spans[0][1] + 1]
    boundary = f"\r\n--{reply.headers.get_boundary()}"
    parts = (
        f"{boundary}\r\nContent-Range: bytes {first}-{last}/{len(content)}\r\n\r\n".encode()
        + content[first : last + 1]
        for first, last in spans
    )
    return b"".join(parts) + f"{boundary}--\r\n".encode()
