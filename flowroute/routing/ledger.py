"""What must outlive a killed gateway: the numbers it gave out and the sysctls it changed."""

import json
import logging
import os
from collections.abc import Iterable
from pathlib import Path

from flowroute.config.model import KernelConfig
from flowroute.text import printable

log = logging.getLogger(__name__)

MOST_POLICIES = 1023


def mark_of(number: int, kernel: KernelConfig) -> int:
    return number * (kernel.mark_mask & -kernel.mark_mask)


def table_of(number: int, kernel: KernelConfig) -> int:
    return kernel.first_table + number - 1


def most_uplinks(kernel: KernelConfig) -> int:
    """The mask's highest value is kept for traffic that may use no link."""
    return kernel.mark_mask // mark_of(1, kernel) - 1


class Ledger:
    """Connections carry these numbers in the kernel, so a name keeps its own for good."""

    def __init__(self, state: Path) -> None:
        self._path = state / "network.json"
        self.uplinks: dict[str, int] = {}
        self.policies: dict[str, int] = {}
        self.rp_filter: dict[str, int] = {}  # each interface's value before we loosened it
        self.backend: str | None = None  # the one that holds our chains
        self.made: list[str] = []  # tables and built-in chains that iptables-nft made for us
        self.boot = _boot()
        self._saved: str | None = None
        self._unwritable = False
        try:
            stored = json.loads(self._path.read_bytes())
            self.uplinks, self.policies, self.rp_filter = (
                {str(name): int(number) for name, number in stored[part].items()}
                for part in ("uplinks", "policies", "rp_filter")
            )
            self.rp_filter = {name: n for name, n in self.rp_filter.items() if "/" not in name}
            self.backend = str(stored.get("backend") or "") or None
            self.made = [str(each) for each in stored.get("made", ())]
            if stored.get("boot") != self.boot:  # the power went, and our changes with it
                self.rp_filter, self.backend, self.made = {}, None, []
        except (FileNotFoundError, PermissionError):
            pass
        except OSError as error:
            log.warning("cannot read %s: %s", printable(str(self._path)), error.strerror)
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError):
            log.warning(
                "%s is damaged, so uplinks and policies are numbered anew; that needs no mend",
                printable(str(self._path)),
            )

    @property
    def folder(self) -> Path:
        return self._path.parent

    def number(self, uplinks: Iterable[str], policies: Iterable[str], kernel: KernelConfig) -> None:
        self.uplinks = _numbered(self.uplinks, list(uplinks), most_uplinks(kernel))
        self.policies = _numbered(self.policies, list(policies), MOST_POLICIES)

    def forget(self) -> None:
        """For when the kernel holds nothing of ours but the numbers on old connections."""
        self.backend, self.made = None, []
        if self._path.exists():
            self.save()

    def save(self) -> None:
        """A full or read-only disk must not stop the routing. The next call tries again.

        The folder is not synced: a power loss takes with it all that the ledger describes.
        """
        text = json.dumps({key: value for key, value in vars(self).items() if key[0] != "_"})
        if text == self._saved:
            return
        draft = self._path.with_suffix(".new")
        try:
            draft.unlink(missing_ok=True)
            with draft.open("x") as file:  # root's `cleanup` must not follow the service's links
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, self._path)
        except OSError as error:
            if not self._unwritable:
                log.warning("cannot write %s: %s", printable(str(self._path)), error.strerror)
            self._unwritable = True
        else:
            self._saved, self._unwritable = text, False


def _boot() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""


def _numbered(old: dict[str, int], names: list[str], most: int) -> dict[str, int]:
    holders = {number: name for name, number in old.items() if 1 <= number <= most}
    numbers = {name: number for number, name in holders.items() if name in names}
    # A number that has just been given up may still be on connections, so it is taken last.
    free = sorted(set(range(1, most + 1)) - set(numbers.values()), key=lambda n: (n in holders, n))
    numbers.update(zip((name for name in names if name not in numbers), free, strict=False))
    return numbers
