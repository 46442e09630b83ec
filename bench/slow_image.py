"""Shows a disk image through FUSE as MOUNT/image, with every read and write delayed.

usage: slow_image.py IMAGE MOUNT DELAY, where the file DELAY holds the seconds. Writing 0 there ends
the waits that are under way.
"""

import os
import stat
import sys
import time
from pathlib import Path

try:
    import fusepy as fuse  # type: ignore
except ImportError:
    # PyPI's name for what Debian calls fusepy.
    import fuse  # type: ignore


class SlowImage(fuse.Operations):  # type: ignore[misc]
    def __init__(self, image: str, delay: Path) -> None:
        self.descriptor, self.delay = os.open(image, os.O_RDWR), delay

    def pause(self) -> None:
        began = time.monotonic()
        while time.monotonic() - began < float(self.delay.read_text() or 0):
            time.sleep(0.002)

    def getattr(self, path: str, _handle: int | None = None) -> dict[str, int]:
        kind = stat.S_IFDIR if path == "/" else stat.S_IFREG
        return {"st_mode": kind | 0o700, "st_nlink": 1, "st_size": os.fstat(self.descriptor).st_size}

    def read(self, _path: str, size: int, offset: int, _handle: int) -> bytes:
        self.pause()
        return os.pread(self.descriptor, size, offset)

    def write(self, _path: str, data: bytes, offset: int, _handle: int) -> int:
        self.pause()
        return os.pwrite(self.descriptor, data, offset)


if __name__ == "__main__":
    image, mount, delay = sys.argv[1:]
    fuse.FUSE(SlowImage(image, Path(delay)), mount, foreground=True, direct_io=True)
