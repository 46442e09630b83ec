"""The origin's files: what each version holds, and which versions a purge has ruled out."""

from __future__ import annotations

import random
import zlib
from dataclasses import dataclass

# The locations of nginx.conf.
WAYS = ("sendfile", "copied", "threads", "open-files", "stale", "gzip", "pages", "remote", "whole", "rules", "short")
# What tells one version from another, or else how the origin is sloppy.
KINDS = ("etag", "date", "length", "ignores-ranges", "chunked")
SIZES = (3_000, 200_000, 1_700_000)
NOISE = random.Random(0).randbytes(8 << 20)


@dataclass
class File:
    way: str
    kind: str
    size: int
    version: int = 1
    # No request made from now on may get an older version.
    oldest_allowed: int = 1

    @property
    def path(self) -> str:
        return f"/{self.way}/{self.kind}/{self.size}"

    def content(self, version: int) -> bytes:
        start = zlib.crc32(f"{self.path} {version}".encode()) % (len(NOISE) // 2)
        return NOISE[start : start + self.size + (version if self.kind == "length" else 0)]


def all_files() -> dict[str, File]:
    files = [File(way, kind, size) for way in WAYS for kind in KINDS for size in SIZES]
    return {file.path: file for file in files}
