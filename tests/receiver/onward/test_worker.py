"""The worker's failures, with no bucket to reach."""

import os
import pickle
import socket
import subprocess
import sys

import pytest

from benchmarks.seaweed import ENVIRONMENT
from flowroute.receiver import layout
from flowroute.receiver.catalog import Catalog
from flowroute.receiver.onward.bucket import Bucket
from flowroute.receiver.onward.faults import OutageError
from flowroute.receiver.onward.requests import HEADER
from flowroute.receiver.onward.settings import Destination, Onward
from flowroute.receiver.onward.worker import Worker


@pytest.fixture
def nowhere(monkeypatch):
    """A destination whose port is ours, and refuses every connection."""
    for name, value in ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield Destination("fleet", "", f"http://127.0.0.1:{held.getsockname()[1]}")


def test_an_outage_is_named_as_one_whatever_the_file_is_called(nowhere):
    with pytest.raises(OutageError, match="cannot be reached"):
        Bucket(nowhere).look("gateway/header.csv")


def test_tries_without_credentials_leave_no_descriptors_behind(nowhere, monkeypatch, tmp_path):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    for name in list(os.environ):
        if name.startswith(("AWS_CONTAINER_", "AWS_WEB_IDENTITY_")):
            monkeypatch.delenv(name)
    with layout.opened(tmp_path, create=True) as private:
        Catalog.create(private).close()
    ours, theirs = socket.socketpair()
    with ours, theirs:
        worker = Worker(theirs, tmp_path, Onward(nowhere))
        for number in range(3):
            worker.answer(number, "check", ())
            _, outcome = pickle.loads(ours.recv(9999)[HEADER:])
            assert "no credentials" in str(outcome)
    held = [f"/proc/self/fd/{fd}" for fd in os.listdir("/proc/self/fd")]
    assert [os.path.realpath(each) for each in held].count(str(tmp_path.resolve())) == 1


@pytest.mark.parametrize(("status", "code"), [(412, "PreconditionFailed"), (501, "NotImplemented")])
def test_a_refusal_does_not_bring_boto3_into_the_receiver(nowhere, status, code):
    response = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
    hear = "import pickle, sys; pickle.load(sys.stdin.buffer); sys.exit('boto3' in sys.modules)"
    said = pickle.dumps(Bucket(nowhere)._refusal(response))
    assert subprocess.run([sys.executable, "-c", hear], input=said).returncode == 0
