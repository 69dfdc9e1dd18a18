"""Divides the event loop and each commit among gateways, however many connections one has.

A gateway that is alone gets everything, since large commits are the cheapest.
"""

import asyncio
import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable

TURN = 2 << 20  # a few small frames can ask for much work; others get a turn after this much
COMPANY_FOR = 10.0  # after another gateway last sent anything to be stored
# What one gateway may put into a commit, and what it may once the commit is full.
FILES, FILES_WHEN_FULL, FULL_AT_FILES = 128, 4, 1024
BYTES, BYTES_WHEN_FULL, FULL_AT_BYTES = 8 << 20, 64 << 10, 32 << 20


class Shares:
    def __init__(self, commit_soon: Callable[[], None]) -> None:
        self.crowd = 0  # the gateways in the last commit
        self._commit_soon = commit_soon
        self._work: Counter[bytes] = Counter()
        self._queues: defaultdict[bytes, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._files: Counter[bytes] = Counter()
        self._bytes: Counter[bytes] = Counter()
        self._all_files = self._all_bytes = 0
        self._taken = asyncio.Event()
        self._latest = (b"", -math.inf)
        self._another = -math.inf  # when a gateway other than the latest last sent

    def contended(self, gateway: bytes) -> bool:
        latest, when = self._latest
        return time.monotonic() - (self._another if gateway == latest else when) < COMPANY_FOR

    def add(self, gateway: bytes, files: int, size: int) -> None:
        """Counts what the next commit must make durable."""
        self._files[gateway] += files
        self._bytes[gateway] += size
        self._all_files += files
        self._all_bytes += size
        if self._all_bytes >= FULL_AT_BYTES:  # so that the disk works while more arrives
            self._commit_soon()
        if gateway != self._latest[0]:
            self._another = self._latest[1]
        self._latest = (gateway, time.monotonic())

    def commit_begins(self) -> None:
        self.crowd = len(self._files)
        self._files.clear()
        self._bytes.clear()
        self._all_files = self._all_bytes = 0
        self._taken.set()
        self._taken.clear()

    def spend(self, gateway: bytes, work: int) -> bool:
        """True if the gateway must now await its next turn."""
        self._work[gateway] += work
        return self._work[gateway] >= TURN or self._has_had_its_share(gateway)

    async def next_turn(self, gateway: bytes) -> None:
        """Meanwhile what the gateway sends waits in TCP, and not in our memory."""
        # One of its connections goes on at a time, in the order in which they came.
        async with self._queues[gateway]:
            await asyncio.sleep(0)
            if self._has_had_its_share(gateway):
                self._commit_soon()
                await self._taken.wait()
            self._work[gateway] = 0

    def _has_had_its_share(self, gateway: bytes) -> bool:
        files = FILES if self._all_files < FULL_AT_FILES else FILES_WHEN_FULL
        size = BYTES if self._all_bytes < FULL_AT_BYTES else BYTES_WHEN_FULL
        over = self._files.get(gateway, 0) >= files or self._bytes.get(gateway, 0) >= size
        return over and self.contended(gateway)
