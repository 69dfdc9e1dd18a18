"""The least that Python can do to put a file on another disk over TLS: no frames and no digest.

It shows how much of the distance to rsync is the price of encryption.
"""

import os
import socket
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from flowroute.lab import Lab
from flowroute.receiver import identity

PIECE = 256 << 10


def copy(lab: Lab, source: Path, target: Path) -> float:
    """Seconds until the far end has synced it."""
    with lab.server.socket() as listener, lab.gateway.socket() as raw:
        listener.bind((lab.RECEIVER, 0))
        listener.listen()
        arguments = (listener, target, source.stat().st_size)
        far_end = get_context("spawn").Process(target=_receive, args=arguments)
        far_end.start()
        raw.connect(listener.getsockname())
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        with context.wrap_socket(raw) as secure, source.open("rb", buffering=0) as file:
            began = time.monotonic()
            while piece := file.read(PIECE):
                secure.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
                secure.sendall(piece)
                secure.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)
            assert secure.recv(1)
            seconds = time.monotonic() - began
        far_end.join()
    target.unlink()
    return seconds


def _receive(listener: socket.socket, target: Path, size: int) -> None:
    secure = identity.server_context(target.parent).wrap_socket(listener.accept()[0], True)
    buffer = memoryview(bytearray(PIECE))
    with secure, target.open("wb", buffering=0) as file, ThreadPoolExecutor(1) as syncer:
        for offset in range(0, size, PIECE):
            filled, wanted = 0, min(PIECE, size - offset)
            while filled < wanted:
                filled += secure.recv_into(buffer[filled:wanted])
            file.write(buffer[:wanted])
            if offset % (32 << 20) == 0:  # so that little is left for the last sync
                syncer.submit(os.fsync, file.fileno())
        os.fsync(file.fileno())
        secure.sendall(b".")
