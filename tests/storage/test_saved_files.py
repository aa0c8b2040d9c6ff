"""Saving changes a file's content and nothing else."""

import gzip
import io
import os
import stat

import pytest
from numpy.testing import assert_array_equal

import marreg
from tests.support import fitted, survey

posix = pytest.mark.skipif(os.name != "posix", reason="modes and links are POSIX's")


@pytest.fixture(scope="module")
def results():
    return fitted(survey(40))


@pytest.fixture
def old(tmp_path):
    (tmp_path / "old").write_bytes(b"old")
    return tmp_path / "old"


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_the_mode_stays(results, old, mode):
    old.chmod(mode)
    os.utime(old, (0, 0))
    results.save(old)
    assert stat.S_IMODE(old.stat().st_mode) == mode
    assert old.stat().st_mtime > 0


@posix
def test_a_new_file_has_the_usual_mode(results, old):
    results.save(old.with_name("new"))
    assert old.with_name("new").stat().st_mode == old.stat().st_mode


@posix
@pytest.mark.parametrize("kind", ["symbolic", "dangling", "hard"])
def test_a_link_stays_and_its_target_changes(results, old, kind):
    link = old.with_name("link")
    (link.hardlink_to if kind == "hard" else link.symlink_to)(old)
    if kind == "dangling":
        old.unlink()
    results.save(link)
    assert link.samefile(old)
    assert_array_equal(marreg.load(old).params, results.params)


@posix
def test_a_pipe_is_written_to(results, tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        results.save(path)  # small enough for the pipe's buffer
        assert_array_equal(marreg.load(reader).params, results.params)


@posix
def test_a_read_only_file_is_left_alone(results, old):
    old.chmod(0o444)
    if os.access(old, os.W_OK):
        pytest.skip("root may write to any file")
    with pytest.raises(PermissionError):
        results.save(old)
    assert old.read_bytes() == b"old"


def test_a_full_disk_leaves_the_old_file(results, old, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        results.save(old)
    assert [path.read_bytes() for path in old.parent.iterdir()] == [b"old"]


@pytest.mark.parametrize("opener", [open, gzip.open])
def test_file_objects_are_used_from_where_they_stand_and_left_open(results, old, opener):
    with opener(old, "wb") as file:
        file.write(b"header")
        results.save(file)
        assert not file.closed
    with opener(old, "rb") as file:
        file.read(6)
        assert_array_equal(marreg.load(file).params, results.params)
        assert not file.closed


def test_misused_file_objects_get_their_remedy(results):
    with pytest.raises(TypeError, match=r"binary mode \('wb'\)"):
        results.save(io.StringIO())
    results.save(file := io.BytesIO())
    with pytest.raises(ValueError, match=r"seek\(0\)"):
        marreg.load(file)
    with pytest.raises(TypeError, match=r"io\.BytesIO"):
        marreg.load(file.getvalue())


def test_of_two_fits_in_one_stream_the_last_is_not_taken_for_the_first(results):
    results.save(file := io.BytesIO())
    fitted(survey(40, seed=1)).save(file)
    file.seek(0)
    with pytest.raises(ValueError, match="not a whole marreg results file"):
        marreg.load(file)
