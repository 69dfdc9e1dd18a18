import http.client
import socket
import threading
from contextlib import closing

from flowroute.metrics import Exporter, Metric


def test_scrapes_are_served_again_after_a_shortage_of_threads(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    with closing(Exporter(("127.0.0.1", 0), lambda: [Metric("one", "", [({}, 1)])])) as exporter:
        with monkeypatch.context() as shortage:
            shortage.setattr(threading.Thread, "start", refuse)
            for _ in range(20):
                with socket.create_connection(exporter.address, timeout=10) as turned_away:
                    assert turned_away.recv(1) == b""
        with closing(http.client.HTTPConnection(*exporter.address, timeout=10)) as client:
            client.request("GET", "/metrics")
            assert b"\none 1.0\n" in client.getresponse().read()
