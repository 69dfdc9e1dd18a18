import json

import pytest

from flowroute.config.model import KernelConfig
from flowroute.routing.ledger import Ledger


def numbered(folder, *uplinks):
    ledger = Ledger(folder)
    ledger.number(uplinks, (), KernelConfig())
    ledger.save()
    return ledger.uplinks


def test_an_uplink_keeps_its_number_and_a_freed_one_is_not_taken_at_once(tmp_path):
    assert numbered(tmp_path, "wifi", "lte") == {"wifi": 1, "lte": 2}
    assert numbered(tmp_path, "dsl", "lte") == {"dsl": 3, "lte": 2}


@pytest.mark.parametrize(
    "damage",
    [
        b"",
        b"\xff\x00",
        b"[]",
        b'{"uplinks": {"a": 1e999}, "policies": {}, "rp_filter": {}}',
        b'{"uplinks": {"a": 7000, "b": -1}, "policies": {}, "rp_filter": {}}',
    ],
)
def test_a_damaged_ledger_is_written_anew(tmp_path, damage):
    (tmp_path / "network.json").write_bytes(damage)
    assert numbered(tmp_path, "a", "b") == {"a": 1, "b": 2}
    assert Ledger(tmp_path).uplinks == {"a": 1, "b": 2}


def test_sysctls_of_an_earlier_boot_are_not_restored(tmp_path):
    ledger = Ledger(tmp_path)
    ledger.rp_filter = {"wwan0": 1, "../../ip_forward": 1}
    ledger.save()
    assert Ledger(tmp_path).rp_filter == {"wwan0": 1}
    path = tmp_path / "network.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"boot": "another"}))
    assert Ledger(tmp_path).rp_filter == {}


def test_a_ledger_that_could_not_be_written_is_written_once_it_can_be(tmp_path, caplog):
    ledger = Ledger(tmp_path / "state")
    ledger.rp_filter = {"wwan0": 1}
    ledger.save()
    ledger.save()
    assert len(caplog.messages) == 1
    (tmp_path / "state").mkdir()
    ledger.save()
    assert Ledger(tmp_path / "state").rp_filter == {"wwan0": 1}


def test_a_ledger_that_cannot_be_read_is_not_called_damaged(tmp_path, caplog):
    (tmp_path / "network.json").mkdir()
    Ledger(tmp_path)
    assert "Is a directory" in caplog.text and "is damaged" not in caplog.text
