"""Either end of an export dies, or the server lacks something."""

import http.client
import os
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from flowroute.lab import wait_for
from tests.files.rig import content, noise

pytestmark = pytest.mark.slow
MB = 1 << 20


@contextmanager
def throttled(lab):
    """So that an upload lasts long enough to be interrupted."""
    lab.server.run(
        "tc", "-b", "-", input="qdisc add dev lo root tbf rate 200mbit burst 1m limit 4m"
    )
    try:
        yield
    finally:
        lab.server.run("tc", "qdisc", "del", "dev", "lo", "root")


def parts_arrived(depot):
    uploads = depot.s3.call("list_multipart_uploads").get("Uploads", [])
    return sum(
        len(depot.s3.call("list_parts", Key=u["Key"], UploadId=u["UploadId"]).get("Parts", []))
        for u in uploads
    )


@pytest.mark.parametrize("victim", ["receiver", "worker", "server"])
def test_an_upload_resumes_after_a_kill(depot, victim):
    options = ("--remove-exported", "0 s")
    depot.serve(*options)
    worker, data = depot.worker(), noise(48 * MB)
    with throttled(depot.lab):
        depot.send("large", data)
        wait_for(lambda: parts_arrived(depot) >= 2, "two parts to arrive", 60)
        {"receiver": depot.receiver, "worker": worker, "server": depot.s3}[victim].kill()
    if victim == "receiver":
        wait_for(lambda: not worker.is_running() or worker.status() == "zombie")
        depot.serve(*options)
    elif victim == "server":
        depot.logs("cannot be reached")
        depot.send("meanwhile", b"accepted")
        assert content(depot.delivered / "large") == data
        depot.s3.start()
        depot.exports("meanwhile", b"accepted")
    depot.drains()
    assert depot.object("large") == data
    assert 0 < depot.uploaded() <= len(data) - 15 * MB
    assert not depot.s3.call("list_multipart_uploads").get("Uploads")
    assert not (depot.delivered / "large").exists()


def test_whatever_was_acknowledged_is_exported_and_announced_through_many_kills(depot):
    sent = set()
    options = ("--remove-exported", "0 s", "--on-delivery", depot.command)
    for life in range(8):
        depot.serve(*options)
        done = len(depot.calls())
        for number in range(12):
            sent.add(data := b"%d/%d" % (life, number))
            depot.send(f"file{number % 5}", data)
        depot.calls(done + life)
        depot.receiver.kill()
    depot.serve(*options)
    depot.drains()
    assert {depot.s3.get(key) for key in depot.s3.keys(f"{depot.prefix}/")} == sent
    assert {call["data"] for call in depot.calls()} == sent
    assert depot.object("file1") == b"7/11"


def test_an_append_waits_for_the_bucket_and_a_rewrite_does_not(depot):
    depot.serve("--remove-exported", "0 s", "--export-every", "0 s")
    depot.attach_gateway()
    log, dump = noise(4 * MB), noise(MB)
    depot.exports("log", depot.move_in("log", log))
    depot.exports("dump", depot.move_in("dump", dump))
    depot.drains()
    depot.s3.kill()
    depot.arrives("dump", depot.move_in("dump", b"new" + dump[3:]))
    before = depot.traffic()
    log = depot.append("log", b"a line\n")
    wait_for(lambda: "from its bucket" in (depot.flow("log").get("note") or ""), "status to tell")
    depot.s3.start()
    depot.exports("log", log)
    assert depot.traffic() - before < MB / 4


def test_a_large_append_is_sent_once_while_the_log_is_fetched_back(depot):
    depot.serve("--remove-exported", "0 s", "--export-every", "0 s")
    depot.attach_gateway()
    depot.exports("log", depot.move_in("log", noise(24 * MB)))
    depot.drains()
    before = depot.traffic()
    with throttled(depot.lab):
        depot.arrives("log", log := depot.append("log", noise(MB)))
    assert depot.traffic() - before < 3 * MB
    depot.exports("log", log)


def test_a_damaged_object_is_not_taken_back(depot):
    depot.serve("--remove-exported", "0 s", "--export-every", "0 s")
    depot.attach_gateway()
    depot.exports("log", log := depot.move_in("log", noise(MB)))
    depot.drains()
    metadata = depot.s3.call("head_object", Key=depot.key("log"))["Metadata"]
    depot.s3.call("put_object", Key=depot.key("log"), Body=b"rot" + log[3:], Metadata=metadata)
    depot.exports("log", depot.append("log", b"a line\n"))
    assert "damaged" in depot.receiver.log()


@contextmanager
def go_between(lab, meddle):
    """Passes requests on to SeaweedFS. `meddle(request, body)` gives a new body, or a status."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def relay(self):
            body = meddle(self, self.rfile.read(int(self.headers.get("Content-Length", 0))))
            status, headers, answer = body, [("Content-Length", "0")], b""
            if not isinstance(body, int):
                server = http.client.HTTPConnection("127.0.0.1", 8333)
                server.request(self.command, self.path, body, dict(self.headers))
                reply = server.getresponse()
                status, headers, answer = reply.status, reply.getheaders(), reply.read()
                server.close()
            self.send_response_only(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(answer)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    with lab.server.call(ThreadingHTTPServer, ("127.0.0.1", 0), Handler) as server:
        lab.server.call(threading.Thread(target=server.serve_forever, daemon=True).start)
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@pytest.mark.parametrize("size", [100, 9 * MB])
def test_bytes_damaged_on_the_way_are_refused_and_sent_again(depot, size):
    faults = [503, "flip"]

    def meddle(request, body):
        if request.command != "PUT" or not faults:
            return body
        return 503 if faults.pop() == 503 else bytes([body[0] ^ 1]) + body[1:]

    with go_between(depot.lab, meddle) as endpoint:
        depot.serve(endpoint=endpoint)
        depot.send("file", noise(size))
        depot.drains()
    assert not faults and depot.object("file") == noise(size)


@pytest.mark.parametrize("size", [100, 9 * MB])
@pytest.mark.parametrize("earlier", [[], [b"earlier"]])
def test_an_object_written_between_our_look_and_our_write_is_kept(depot, size, earlier):
    intruders = [b"intruder"]

    def meddle(request, body):
        if intruders and ("If-Match" in request.headers or "If-None-Match" in request.headers):
            depot.s3.call("put_object", Key=depot.key("file"), Body=intruders.pop())
        return body

    for data in earlier:
        depot.s3.call("put_object", Key=depot.key("file"), Body=data)
    with go_between(depot.lab, meddle) as endpoint:
        depot.serve(endpoint=endpoint)
        depot.send("file", noise(size))
        depot.drains()
    assert depot.object("file") == noise(size)
    assert [data for _, data in depot.object_versions()] == [*earlier, b"intruder"]


def test_a_version_is_not_overwritten_by_a_copy_of_its_successor(make_depot, s3):
    slow, quick = make_depot(s3), make_depot(s3)
    overtakers = [b"2"]

    def meddle(request, body):
        if overtakers and "x-amz-copy-source" in request.headers:
            quick.send("file", overtakers.pop())
            quick.drains()
        return body

    quick.serve()
    quick.send("file", b"1")
    quick.drains()
    with go_between(slow.lab, meddle) as endpoint:
        slow.serve(endpoint=endpoint)
        slow.send("file", b"3")
        slow.drains()
    assert slow.object("file") == b"2"
    assert slow.object_versions() == [("file", b"1"), ("file", b"3")]


def test_a_server_without_conditional_writes_is_used_with_a_warning(depot):
    def meddle(request, body):
        return 501 if "If-Match" in request.headers or "If-None-Match" in request.headers else body

    with go_between(depot.lab, meddle) as endpoint:
        depot.serve(endpoint=endpoint)
        for data in (b"one", b"two"):
            depot.send("file", data)
            depot.drains()
    assert (depot.object("file"), depot.object_versions()) == (b"two", [("file", b"one")])
    assert depot.receiver.log().count("no conditional writes") == 1


def test_an_object_too_large_for_one_copy_is_kept_in_parts(depot):
    patch = "from flowroute.receiver.onward import upload\nupload.COPIED_PART = 8 << 20\n"
    (depot.folder / "sitecustomize.py").write_text(patch)
    depot.serve(PYTHONPATH=os.pathsep.join([str(depot.folder), *sys.path]))
    for data in (noise(18 * MB), b"small"):
        depot.send("file", data)
        depot.drains()
    assert depot.object_versions() == [("file", noise(18 * MB))]
    (key,) = depot.s3.keys(f"{depot.prefix}/_versions/")
    assert depot.s3.call("head_object", Key=key)["ETag"].endswith('-3"')


def test_a_secret_with_a_line_break_stays_out_of_the_log(depot):
    depot.serve(AWS_SESSION_TOKEN="hush\nhush")
    depot.send("file", b"data")
    wait_for(lambda: depot.backlog()["failures"], "the backlog to show a failure")
    assert "hush" not in depot.receiver.log() + str(depot.backlog())


def test_a_large_file_is_exported_though_its_upload_cannot_be_noted(depot):
    """As on a full disk, which only the export and the removal after it can empty."""
    patch = "import json\ndef dump(*_): raise OSError(28, 'disk full')\njson.dump = dump\n"
    (depot.folder / "sitecustomize.py").write_text(patch)
    depot.serve(PYTHONPATH=os.pathsep.join([str(depot.folder), *sys.path]))
    depot.send("file", noise(9 * MB))
    wait_for(lambda: not depot.tasks() or "disk full" in depot.receiver.log(), "the export")
    assert depot.object("file") == noise(9 * MB)


def test_a_log_is_uploaded_whole_where_the_server_cannot_copy_a_part(depot):
    def meddle(request, body):
        return 501 if "x-amz-copy-source-range" in request.headers else body

    data = noise(6 * MB)
    with go_between(depot.lab, meddle) as endpoint:
        depot.serve("--export-every", "0 s", endpoint=endpoint)
        generation = depot.send("log", data)
        depot.drains()
        depot.send("log", data + b"line", generation, start=len(data))
        wait_for(lambda: not depot.tasks() or "501" in depot.receiver.log(), "the export")
    assert depot.object("log") == data + b"line"
    assert not depot.s3.call("list_multipart_uploads", Prefix=depot.key("log")).get("Uploads")
