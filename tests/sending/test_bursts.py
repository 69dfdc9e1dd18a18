"""What a connection hands to a distant link at once."""

import json
import socket
from unittest.mock import Mock

from flowroute.lab import Profile, wait_for
from flowroute.sending import connection
from flowroute.sending.gauge import Gauge
from flowroute.sending.tcp import TcpInfo
from tests.files.rig import Rig, noise


def test_slow_start_does_not_overflow_a_short_queue_before_the_link_is_full(make_lab):
    """The link holds 145 packets and its queue 29. The windows are of 10, 20, 40 and 80."""
    rig = Rig(make_lab([Profile("far", 3.5e6, 0.5)]))
    rig.start()
    wait_for(lambda: rig.status()["receiver"]["connected"])
    rig.deliver("file", noise(210_000))
    shown = rig.lab["far"].router.run("tc", "-s", "-j", "qdisc", "show", "dev", "outer").stdout
    assert json.loads(shown)[0]["drops"] == 0


def test_the_acknowledgement_that_ends_a_loss_does_not_swell_the_chunks(monkeypatch):
    info = TcpInfo(100, 0, 0.35, 0.01, 0, 0, 20_000, 0.35, 0, 0.0, 65535)
    monkeypatch.setattr(connection, "tcp_info", lambda _: info)
    with socket.socket() as raw:
        link = connection.Connection("far", Mock(socket=raw), Gauge(Mock(), 0.0), Mock())
        chunks = []
        for step in range(1, 120):  # eight packets arrive in each, and for a second behind a hole
            sacked = 8 * (step - 40) if 40 < step < 80 else 0
            info = info._replace(bytes_acked=1448 * (8 * step - sacked), sacked=sacked)
            link._observe(step / 40)
            chunks.append(link.chunk)
        link.close()
    assert max(chunks) < 1.1 * min(chunks[30:])
