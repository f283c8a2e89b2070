import base64
import os
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pairlock.common.errors import InputError
from pairlock.crypto.keys import Key, exposure_warning, parse_key, read_key, write_key

SECRET = bytes(range(32))
LINE = f"pairlock-key-1 {SECRET.hex()}\r\n"


def test_a_version_1_file_opens():
    assert read_key(Path(__file__).with_name("version-1.txt")).secret == SECRET


def test_a_written_key_is_private_and_never_overwritten(tmp_path):
    path, key = tmp_path / "link.key", Key.generate()
    write_key(path, key)
    with pytest.raises(InputError, match="never overwritten"):
        write_key(path, Key.generate())
    assert read_key(path) == key
    assert exposure_warning(path) is None
    path.chmod(0o640)
    assert "chmod 600" in exposure_warning(path)


@pytest.mark.parametrize(
    "content",
    [
        SECRET,
        SECRET.hex().upper().encode(),
        base64.encodebytes(SECRET),
        LINE.encode("utf-8-sig"),
        LINE.encode("utf-16"),
    ],
)
def test_every_usual_form_gives_the_same_key(content):
    assert parse_key(content).secret == SECRET


def test_all_of_a_long_key_counts():
    assert Key(SECRET + b"a") != Key(SECRET + b"b")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "holds 0 bytes"),
        (SECRET[:31], "holds 31 bytes"),
        (SECRET[:16].hex().encode(), "holds 16 bytes"),
        (b"correct horse battery staple, and then some more!", "password will not do"),
        (LINE.replace("key-1", "key-2").encode(), "newer pairlock"),
        (bytes(5000), "at most 4096"),
    ],
)
def test_a_bad_key_is_refused_by_name(tmp_path, content, cause):
    (tmp_path / "link.key").write_bytes(content)
    with pytest.raises(InputError, match=f"link.key: .*{cause}"):
        read_key(tmp_path / "link.key")


def test_a_pipe_is_refused_and_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "link.key")
    with pytest.raises(InputError, match="regular file"):
        read_key(tmp_path / "link.key")


def test_a_key_does_not_show_itself():
    assert repr(Key(SECRET)) == "Key()"


@settings(derandomize=True, deadline=None, database=None)
@given(st.binary(max_size=100) | st.text(max_size=100).map(lambda text: text.encode(errors="ignore")))
def test_any_content_is_a_key_or_a_clear_error(content):
    with suppress(InputError):
        assert len(parse_key(content).secret) == 32
