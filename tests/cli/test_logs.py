import logging
import os
import subprocess
import sys

import pytest

from flowroute.cli.logs import FloodFilter

SETUP = "import logging, threading; from flowroute.cli import logs; logs.setup(); "


def record(line):
    return logging.LogRecord("flowroute", logging.WARNING, "here.py", line, "%s", ("100%",), None)


def test_a_flood_is_cut_short_and_counted_and_hides_nothing_else():
    now = 0.0
    flood = FloodFilter(lambda: now)
    assert sum(flood.filter(record(1)) for _ in range(1000)) == 30
    assert flood.filter(record(2))
    now, later = 2.0, record(1)
    assert flood.filter(later)
    assert later.getMessage() == "100% (970 like it left out)"


def journal_of(tmp_path, *arguments):
    with (tmp_path / "journal").open("w") as journal:
        stream = os.fstat(journal.fileno())
        env = {"JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"}
        subprocess.run([sys.executable, *arguments], stderr=journal, env=env)
    return (tmp_path / "journal").read_text()


def test_the_journal_gets_one_line_with_its_priority(tmp_path):
    program = SETUP + r"logging.getLogger('flowroute.x').warning('%s', 'a\n<0>forged')"
    assert journal_of(tmp_path, "-c", program) == "<4>a\\n<0>forged\n"


@pytest.mark.parametrize("crash", ["1 / 0", "threading.Thread(target=lambda: 1 / 0).start()"])
def test_a_crash_is_among_the_journals_errors(tmp_path, crash):
    lines = journal_of(tmp_path, "-c", SETUP + crash).splitlines()
    assert lines[-1] == "<2>ZeroDivisionError: division by zero"
    assert all(line.startswith("<2>") for line in lines)


def test_the_reason_for_not_starting_is_among_the_journals_errors(tmp_path):
    said = journal_of(tmp_path, "-m", "flowroute", "run", "-c", tmp_path / "missing")
    assert said.startswith("<3>flowroute: ") and "no such file" in said
