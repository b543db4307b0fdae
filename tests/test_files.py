"""Writing a file costs the user nothing that was there, and paths mean what they say."""

import contextlib
import os
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from support import ROOT

from epibayes import files
from epibayes.errors import OptionError

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")
IS_ROOT = os.name == "posix" and os.geteuid() == 0
NOBODY = 65534


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def python(code, *arguments, env=None, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | (env or {})
    return subprocess.run(command, env=environment, check=True, text=True, timeout=60, **options)


@pytest.fixture
def old(tmp_path):
    (path := tmp_path / "old.csv").write_text("old")
    return path


@pytest.mark.parametrize("permissions", [0o600, 0o664, 0o755])
def test_a_replaced_file_keeps_its_permissions_and_not_its_date(old, permissions):
    old.chmod(permissions)
    os.utime(old, (0, 0))
    with files.replacing(old) as scratch:
        assert mode(scratch) == 0o600
        scratch.write_text("new")
    assert (old.read_text(), mode(old)) == ("new", permissions)
    assert old.stat().st_mtime > 1e9


@pytest.mark.parametrize(("umask", "permissions"), [(0o022, 0o644), (0o007, 0o660)])
def test_a_new_file_follows_the_umask(tmp_path, umask, permissions):
    before = os.umask(umask)
    try:
        assert mode(files.write_text(tmp_path / "a" / "new.csv", "new")) == permissions
    finally:
        os.umask(before)


@pytest.mark.skipif(not IS_ROOT, reason="only root gives files away")
def test_a_replaced_file_keeps_its_owner_and_group(old):
    os.chown(old, 1234, 5678)
    status = files.write_text(old, "new").stat()
    assert (status.st_uid, status.st_gid) == (1234, 5678)


@pytest.mark.parametrize("end", ["old.csv", "absent/new.csv"])
def test_links_are_followed(old, tmp_path, end):
    (tmp_path / "middle").symlink_to(end)
    (link := tmp_path / "link").symlink_to("middle")
    assert files.write_text(link, "new") == link
    assert (link.readlink(), (tmp_path / end).read_text()) == (Path("middle"), "new")


def test_a_dangling_link_serves_as_a_folder(tmp_path):
    (link := tmp_path / "out").symlink_to("elsewhere")
    files.write_text(files.check_folder(link) / "a.csv", "new")
    assert (tmp_path / "elsewhere" / "a.csv").read_text() == "new"


def test_a_pipe_is_written_into_and_only_on_success(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with pytest.raises(KeyError), files.replacing(pipe) as scratch:
            scratch.write_text("half")
            raise KeyError
        files.write_text(files.check_file(pipe), "whole")
        assert reader.read() == b"whole"
    assert [path.is_fifo() for path in tmp_path.iterdir()] == [True]


def test_a_terminal_is_written_into():
    screen, terminal = os.openpty()
    try:
        assert files.write_text(os.ttyname(terminal), "new").is_char_device()
        assert os.read(screen, 10) == b"new"
    finally:
        os.close(screen)
        os.close(terminal)


@pytest.mark.skipif(sys.platform != "linux", reason="Linux's device numbers")
def test_devices_like_null_and_full(tmp_path):
    try:
        for name, number in (("null", 3), ("full", 7)):
            os.mknod(tmp_path / name, stat.S_IFCHR | 0o666, os.makedev(1, number))
            (tmp_path / name).open("wb").close()
    except PermissionError:
        pytest.skip("devices cannot be made here")
    files.write_text(tmp_path / "null", "new")
    with pytest.raises(OptionError, match="full: No space left"):
        files.write_text(tmp_path / "full", "new")
    assert [path.is_char_device() for path in tmp_path.iterdir()] == [True, True]


def test_standard_output_keeps_its_order_and_what_it_held(old, tmp_path):
    (link := tmp_path / "stdout").symlink_to("/dev/fd/1")  # as /dev/stdout is
    code = "import sys, epibayes.files as f; print(1); f.write_text(sys.argv[1], '2'); print(3)"
    assert python(code, link, stdout=subprocess.PIPE).stdout == "1\n23\n"
    with old.open("a") as log:
        python(code, link, stdout=log)
    assert old.read_text() == "old1\n23\n"


@pytest.mark.parametrize("write", [files.check_file, lambda path: files.write_text(path, "new")])
@pytest.mark.parametrize(
    ("name", "cause"),
    [("", "it is a folder"), ("old.csv/a", "Not a directory"), ("loop", "symbolic links")],
)
def test_what_can_hold_no_file_is_named(old, tmp_path, write, name, cause):
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(OptionError, match=f"Cannot write {tmp_path / name}: .*{cause}"):
        write(tmp_path / name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["loop", "old.csv"]


AS_A_USER = f"""
import os, sys
from epibayes import errors, files
if os.geteuid() == 0:
    os.setuid({NOBODY})
for path in sys.argv[1:]:
    try:
        files.write_text(path, "new")
    except errors.OptionError as error:
        print(error)
"""


def test_a_user_replaces_a_shared_file_and_not_a_read_only_one():
    with tempfile.TemporaryDirectory() as name:  # others cannot enter pytest's own folders
        (folder := Path(name)).chmod(0o777)
        for path, permissions in {folder / "locked": 0o444, folder / "shared": 0o666}.items():
            path.write_text("old")
            path.chmod(permissions)
        said = python(AS_A_USER, *folder.iterdir(), stdout=subprocess.PIPE).stdout
        assert said == f"Cannot write {folder / 'locked'}: it is read-only.\n"
        found = {path.name: (path.read_text(), mode(path)) for path in folder.iterdir()}
        assert found == {"locked": ("old", 0o444), "shared": ("new", 0o666)}


@pytest.fixture
def home(tmp_path, monkeypatch):
    """Work in an empty folder, which must stay empty, with a home beside it."""
    for name in ("home", "work"):
        (tmp_path / name).mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "work")
    yield tmp_path / "home"
    assert not list((tmp_path / "work").iterdir())


@pytest.mark.parametrize("value", ["~/c", "$HOME/c", "../home/c"])
def test_the_cache_is_where_its_variable_says_and_stays_there(home, monkeypatch, value):
    monkeypatch.setenv("EPIBAYES_CACHE", value)
    assert files.cache_folder("a").samefile(home / "c" / "a")
    with contextlib.chdir(home / "c"):
        assert files.cache_folder("a").samefile(home / "c" / "a")


@pytest.mark.skipif(sys.platform != "linux", reason="Linux's cache folder")
def test_the_users_cache_folder_is_expanded(home, monkeypatch):
    monkeypatch.setenv("EPIBAYES_CACHE", "")
    monkeypatch.setenv("XDG_CACHE_HOME", "~/x")
    assert files.cache_folder("a") == home / "x" / "epibayes" / "a"


def test_variables_are_fixed_on_import(home, tmp_path):
    code = (
        "import os, epibayes.files as f; os.chdir('work');"
        "print(f.cache_folder('a'), os.environ['EPIBAYES_DATA'])"
    )
    variables = {"EPIBAYES_CACHE": "c", "EPIBAYES_DATA": "~/data"}
    said = python(code, env=variables, cwd=tmp_path, stdout=subprocess.PIPE).stdout
    assert said == f"{tmp_path / 'c' / 'a'} {home / 'data'}\n"


def test_a_tilde_is_a_home_or_part_of_a_name(home, monkeypatch):
    assert files.write_text("~/a.csv", "new") == home / "a.csv"
    assert files.expanded("~draft.html") == Path("~draft.html")
    with pytest.raises(OptionError, match="begins with ~no-such-user, which is no home"):
        files.write_text("~no-such-user/a.csv", "new")
    monkeypatch.setenv("EPIBAYES_CACHE", "~no-such-user/c")
    with pytest.raises(OptionError, match="EPIBAYES_CACHE names no folder"):
        files.cache_folder("a")
