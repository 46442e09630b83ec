"""An origin that stalls, resets and fails on demand."""

from __future__ import annotations

import contextlib
import random
import re
import socket
import struct
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from files import File

MISHAPS = ("stall", "stall-in-body", "reset", "reset-in-body", "cut-short", "503", "wrong-range")


class Origin(ThreadingHTTPServer):
    request_queue_size = 512

    def __init__(self, files: dict[str, File], seed: int) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.files = files
        self.random = random.Random(seed)
        # What befalls a fifth of the requests.
        self.mishap: str | None = None
        # The port that X-Accel-Redirect names.
        self.store = self.server_port
        threading.Thread(target=self.serve_forever, daemon=True).start()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Origin

    def handle(self) -> None:
        with contextlib.suppress(OSError):
            super().handle()

    def log_message(self, *_: object) -> None:
        pass

    def do_PURGE(self) -> None:
        self.send_head(200, {"Content-Length": "0"})

    def do_GET(self) -> None:
        mishap = self.server.mishap if self.server.random.random() < 0.2 else None
        file = self.server.files[self.path.partition("?")[0]]
        if file.way == "remote" and "?" not in self.path:
            url = f"http://127.0.0.1:{self.server.store}{file.path}?signature=a%2Bb"
            self.send_head(200, {"X-Accel-Redirect": url, "Content-Length": "0"})
        elif mishap == "reset":
            self.reset()
        elif mishap == "503":
            self.send_head(503, {"Content-Length": "0"})
        else:
            self.send_file(file, mishap)

    def send_file(self, file: File, mishap: str | None) -> None:
        version = file.version
        body = file.content(version)
        headers = {"X-Version": str(version), "Surrogate-Key": f"{file.kind} size-{file.size}"}
        if file.way == "pages":
            headers |= {"X-Class": self.headers["X-Class"], "Vary": "Accept-Language"}
        if file.way == "rules":
            # A 304 with another line makes the module store the entry under a new header.
            headers |= {"Cache-Control": "max-age=2", "X-Padding": "x" * self.server.random.randrange(1, 200)}
        if file.kind == "date":
            headers["Last-Modified"] = formatdate(1_000_000_000 + version, usegmt=True)
        elif file.kind != "length":
            headers["ETag"] = f'"{version}"'
        if mishap == "stall":
            time.sleep(self.server.random.uniform(0.1, 1.5))

        conditions = {self.headers["If-None-Match"], self.headers["If-Modified-Since"]}
        if conditions & set(headers.values()):
            return self.send_head(304, headers)
        status = 200
        if self.headers["Range"] and file.kind != "ignores-ranges":
            first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
            first += mishap == "wrong-range"
            if first >= len(body):
                return self.send_head(416, {"Content-Range": f"bytes */{len(body)}", "Content-Length": "0"})
            last = min(last, len(body) - 1)
            headers["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
            status, body = 206, body[first : last + 1]

        if file.kind == "chunked":
            headers["Transfer-Encoding"] = "chunked"
            body = b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)
        else:
            headers["Content-Length"] = str(len(body))
        self.send_head(status, headers)
        self.send_body(body, mishap)

    def send_head(self, status: int, headers: dict[str, str]) -> None:
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def send_body(self, body: bytes, mishap: str | None) -> None:
        pause = self.server.random.randrange(len(body)) if mishap else len(body)
        self.wfile.write(body[:pause])
        if mishap == "reset-in-body":
            return self.reset()
        if mishap == "cut-short":
            self.close_connection = True
            return
        if mishap == "stall-in-body":
            time.sleep(self.server.random.uniform(0.1, 1.5))
        self.wfile.write(body[pause:])

    def reset(self) -> None:
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.rfile.close()
        self.connection.close()
        self.close_connection = True
