"""Logging for the daemons: one line an event, with the journal's priorities, and no floods."""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from types import TracebackType

from flowroute.text import printable

_BURST = 30
_SECONDS_PER_LINE = 2.0
_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


def setup(verbose: bool = False) -> None:
    """FLOWROUTE_DEBUG=1 is `verbose` too, which adds detail and holds nothing back."""
    verbose = verbose or os.environ.get("FLOWROUTE_DEBUG", "0") not in ("", "0")
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(journal=_is_journal()))
    if not verbose:
        handler.addFilter(FloodFilter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("flowroute").setLevel(logging.DEBUG if verbose else logging.INFO)
    sys.excepthook = _log_crash
    threading.excepthook = lambda crash: _log_crash(*crash[:3])


def error_prefix() -> str:
    """Makes a line on standard error count as an error, if the journal reads it."""
    return f"<{_PRIORITIES[logging.ERROR]}>" if _is_journal() else ""


def _log_crash(
    kind: type[BaseException], error: BaseException | None, trace: TracebackType | None
) -> None:
    """Python's own report would be neither escaped nor among the journal's errors."""
    if error is not None and kind is not SystemExit:
        name = threading.current_thread().name
        logging.getLogger("flowroute").critical("%s crashed", name, exc_info=(kind, error, trace))


@dataclass(slots=True)
class _Allowance:
    lines: float
    at: float
    dropped: int = 0


class FloodFilter(logging.Filter):
    """Each place that logs has its own allowance, so a noisy one cannot hide the others."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._places: dict[tuple[str, int], _Allowance] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        now = self._clock()
        place = self._places.setdefault((record.pathname, record.lineno), _Allowance(_BURST, now))
        place.lines = min(_BURST, place.lines + (now - place.at) / _SECONDS_PER_LINE)
        place.at = now
        if place.lines < 1:
            place.dropped += 1
            return False
        place.lines -= 1
        if place.dropped:
            record.msg = f"{record.getMessage()} ({place.dropped} like it left out)"
            record.args, place.dropped = None, 0
        return True


class _Formatter(logging.Formatter):
    def __init__(self, journal: bool) -> None:
        super().__init__(datefmt="%Y-%m-%d %H:%M:%S")
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        lines = [record.getMessage()]
        if record.exc_info:
            lines += self.formatException(record.exc_info).split("\n")
        if self._journal:
            prefix = f"<{_PRIORITIES.get(record.levelno, 2)}>"
        else:
            level = f"{record.levelname.lower()}: " if record.levelno != logging.INFO else ""
            prefix = f"{self.formatTime(record, self.datefmt)} {level}"
        return "\n".join(prefix + printable(line) for line in lines)


def _is_journal() -> bool:
    """The variable is inherited, so it counts only if it names our own standard error."""
    try:
        stream = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
