"""One gateway to a network namespace: two would delete each other's rules."""

import errno
import os
import socket
import struct
from pathlib import Path

from flowroute.errors import FlowrouteError

# Abstract names belong to the network namespace, and vanish with their process.
_NAME = b"\0flowroute/routing"
_CAP_NET_ADMIN = 1 << 12


def claim() -> socket.socket:
    """The claim lasts until the socket is closed."""
    held = socket.socket(socket.AF_UNIX)
    try:
        held.bind(_NAME)
        held.listen(socket.SOMAXCONN)
    except OSError as error:
        if error.errno == errno.EADDRINUSE and (pid := _holder()) is not None:
            held.close()
            raise FlowrouteError(
                f"a gateway (process {pid}) is managing this host's routing: stop it first"
            ) from None
    return held


def _holder() -> int | None:
    """Anyone can take an abstract name, so only a holder that could be a gateway counts."""
    try:
        with socket.socket(socket.AF_UNIX) as asking:
            asking.settimeout(1)
            asking.connect(_NAME)
            credentials = asking.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        pid, uid, _ = struct.unpack("iII", credentials)
        if uid in (0, os.geteuid()):
            return int(pid)
        # From the line's start: the process's name comes first, and it may be any bytes.
        status = Path(f"/proc/{pid}/status").read_bytes()
        return pid if int(status.split(b"\nCapEff:")[1].split()[0], 16) & _CAP_NET_ADMIN else None
    except OSError:
        return None
