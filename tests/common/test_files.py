import errno
import os
import stat

import pytest

from pbkn import PbknError
from pbkn.common.files import check_writable, replacing


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("old")
    return path


def test_the_file_changes_only_at_the_end_and_keeps_its_mode(old):
    old.chmod(0o640)
    with replacing(old) as scratch:
        scratch.write_text("new")
        assert old.read_text() == "old"
    assert old.read_text() == "new"
    assert stat.S_IMODE(old.stat().st_mode) == 0o640
    assert list(old.parent.iterdir()) == [old]


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), PbknError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failing_write_leaves_the_old_file(old, fault, raised):
    with pytest.raises(raised), replacing(old) as scratch:
        scratch.write_text("half")
        raise fault
    assert old.read_text() == "old"
    assert list(old.parent.iterdir()) == [old]


def test_a_disk_that_fills_up_on_flushing_leaves_the_old_file(old, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(PbknError, match=r"No space left.*intact"), replacing(old) as scratch:
        scratch.write_text("new")
    assert old.read_text() == "old"


def test_a_link_stays_a_link(old):
    link = old.with_name("latest.txt")
    link.symlink_to(old)
    with replacing(link) as scratch:
        scratch.write_text("new")
    assert link.is_symlink()
    assert old.read_text() == "new"


def test_checking_changes_nothing(old):
    check_writable(old)
    check_writable(old.with_name("other.txt"))
    assert [path.read_text() for path in old.parent.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("name", "message"),
    [(".", "a folder"), ("absent/file", "does not exist"), ("x" * 300, "Cannot write")],
    ids=["folder", "no folder", "long name"],
)
def test_unwritable_paths_are_explained(tmp_path, name, message):
    with pytest.raises(PbknError, match=message):
        check_writable(tmp_path / name)


def test_a_read_only_file_is_not_replaced(old, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # root may write to any file
    with pytest.raises(PbknError, match="read-only"):
        check_writable(old)
