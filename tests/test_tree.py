"""A cursor keeps a folder open, and must be as careful as a tree that opens it each time."""

import os

import pytest

from flowroute.tree import Cursor, Tree


@pytest.fixture
def cursor(tmp_path):
    for name in ("top", "a/one", "a/b/one", "c/one"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(name)
    tree = Tree(tmp_path)
    before = os.listdir("/proc/self/fd")
    with Cursor(tree) as cursor:
        yield cursor
    assert len(os.listdir("/proc/self/fd")) <= len(before)
    tree.close()


def read(cursor, name):
    with open(cursor.open(name), "rb") as file:
        return file.read()


def test_each_name_leads_to_its_own_file(cursor):
    for name in (b"a/one", b"a/one", b"a/b/one", b"top", b"c/one", b"a/one") * 20:
        assert read(cursor, name) == name and cursor.stat(name).st_size == len(name)


def test_a_missing_folder_is_not_taken_for_the_last_one_or_the_root(cursor):
    cursor.stat(b"a/one")
    for name in (b"none/one", b"none/top", b"top/one", b"top/top"):
        assert cursor.stat(name) is None


def test_it_follows_no_link(cursor, tmp_path):
    (tmp_path / "folder").symlink_to("a")
    (tmp_path / "a/file").symlink_to("one")
    assert cursor.stat(b"folder/one") is None
    for name in (b"folder/one", b"a/file"):
        with pytest.raises(OSError, match=r"Not a directory|symbolic links"):
            cursor.open(name)


def test_after_a_rest_it_finds_the_folder_that_has_the_name_now(cursor, tmp_path):
    cursor.stat(b"a/one")
    (tmp_path / "a").rename(tmp_path / "old")
    (tmp_path / "c").rename(tmp_path / "a")
    cursor.rest()
    assert read(cursor, b"a/one") == b"c/one"
