"""Decides, block by block, whether compression pays."""

import time

from flowroute.wire.packing import Packer

SMALLEST = 96
WORTHWHILE = 0.97
FAST = 100e6  # bit/s
LONGEST_REST = 32  # blocks


class Squeezer:
    """One for each flow."""

    def __init__(self) -> None:
        self.ratio = 1.0  # bytes on the link for a byte of the file, lately
        self._packer = Packer()
        self._speed: float | None = None  # bit/s
        self._rest = 0
        self._next_rest = 1

    def squeeze(self, data: bytes, link_bps: float | None) -> bytes | None:
        """None: send it as it is. Pass `link_bps` only for a link whose bytes cost nothing."""
        if len(data) < SMALLEST:
            return None
        # A small block is often another file's, and only a fast link leaves no time to try it.
        if self._rest > 0 and (len(data) > 4096 or (link_bps or 0) > FAST):
            self._rest -= 1
            return None
        began = time.thread_time() if link_bps and len(data) >= 16384 else None
        packed = self._packer.pack(data)
        if began is not None:
            speed = 8 * len(data) / max(time.thread_time() - began, 1e-6)
            self._speed = speed if self._speed is None else (self._speed + speed) / 2
        shrank = len(packed) < WORTHWHILE * len(data)
        outrun = link_bps is not None and self._speed is not None and self._speed < link_bps
        if shrank and not outrun:
            self.ratio = (self.ratio + len(packed) / len(data)) / 2
            self._rest, self._next_rest = 0, 1
        else:
            self.ratio = 1.0
            self._rest, self._next_rest = self._next_rest, min(LONGEST_REST, 2 * self._next_rest)
        return packed if shrank else None
