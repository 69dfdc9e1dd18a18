import logging
from pathlib import Path

from flowroute.config.model import HooksConfig
from flowroute.gateway.uplinks.hooks import Hooks
from flowroute.lab import wait_for
from flowroute.links.table import Link, State


def test_a_hook_that_hangs_or_fails_does_not_stop_the_next(tmp_path, caplog):
    scripts = {
        "1-hangs": f"#!/bin/sh\nsleep 200 &\necho $! > {tmp_path}/.child\nwait\n",
        "2-fails": "#!/bin/sh\nexit 3\n",
        "3-is-no-program": "\0",
        "4-is-open-to-all": f"#!/bin/sh\ntouch {tmp_path}/.wrong\n",
        "5-tells": f'#!/bin/sh\nprintf %s "$FLOWROUTE_REASON" > {tmp_path}/.told\n',
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o777 if "open" in name else 0o755)
    hooks = Hooks()
    link = Link("lte", "wwan0", State.DOWN, f"$(touch {tmp_path}/.wrong)\0")
    with caplog.at_level(logging.WARNING):
        hooks.fire(HooksConfig(tmp_path, timeout=2), link, "up")
        told = wait_for(lambda: (tmp_path / ".told").exists() and (tmp_path / ".told").read_text())
    hooks.stop()
    assert told == f"$(touch {tmp_path}/.wrong)\\x00"
    assert not (tmp_path / ".wrong").exists()
    for message, words in zip(
        caplog.messages, ("killed after 2 s", "status 3", "cannot be run", "chmod"), strict=True
    ):
        assert words in message
    child = Path(f"/proc/{int((tmp_path / '.child').read_text())}/cmdline")
    wait_for(lambda: not child.exists() or not child.read_bytes(), "the hook's child to end")
