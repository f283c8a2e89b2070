"""Reads TOML files however they were saved, and names the place of every fault."""

import bisect
import contextlib
import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

import attrs

from pairlock.common.encodings import wide_encoding
from pairlock.common.errors import InputError
from pairlock.common.schema import Builder, Keys, Misfit, suggestion

MAX_BYTES = 256 * 1024
MAX_LINE_LENGTH = 4096
MAX_NESTING = 16

_T = TypeVar("_T")

_UNDECODED = re.compile("[\udc80-\udcff]")
_SYNTAX_ADVICE = {
    "[\u00a0\u200b\u202f\ufeff]": "the line holds a non-breaking or invisible space; type it again",
    "^```": "remove the ``` lines around the text",
    "[\u201c\u201d\u201e\u2018\u2019]": 'use straight quotes (")',
    r'"[^"]*\\': "write a path with / or in 'single quotes'",
    r"=\s*[+-]?\d+,\d": "write a number with a decimal point",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"""=\s*[^\s"'\[{]""": 'put text and quantities in quotes, like "500ms"',
}


@attrs.frozen
class Document:
    path: Path
    text: str = attrs.field(repr=False)
    data: dict[str, Any]

    def build(self, cls: type[_T], *, version: int) -> _T:
        """Check every key against an attrs class. `version` is the newest that the class describes."""
        data = dict(self.data)
        written = data.pop("version", version)
        if type(written) is not int or written < 1:
            raise self.error(("version",), f"must be a whole number, such as {version}")
        if written > version:
            cause = f"is {written}, and this pairlock reads up to {version}; upgrade pairlock"
            raise self.error(("version",), cause)
        try:
            built: _T = Builder(self.path.parent, cls).table(cls, data)
        except Misfit as misfit:
            raise self.error(misfit.keys, misfit.cause) from None
        return built

    def error(self, keys: Keys, cause: str) -> InputError:
        """An error that names the file, the line and the key. `cause` continues the key's name."""
        steps = (f"[{key + 1}]" if isinstance(key, int) else f".{_printable(key)}" for key in keys)
        name = "".join(steps).removeprefix(".") or "the file"
        line = self._line_of(keys)
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {name} {cause}")

    def _line_of(self, keys: Keys) -> int | None:
        """tomllib keeps no positions, so this finds the shortest start of the text that holds the key."""
        names = [key for key in keys if isinstance(key, str)]
        if not names:
            return None
        lines = self.text.split("\n")
        mentions = [number for number, line in enumerate(lines, 1) if names[-1] in line]
        first = bisect.bisect_left(mentions, True, key=lambda end: _holds("\n".join(lines[:end]), keys))
        return mentions[first] if first < len(mentions) else self._line_of(keys[:-1])


def load_toml(path: Path, cls: type[_T], *, version: int) -> _T:
    return read_toml(path).build(cls, version=version)


def read_toml(path: Path) -> Document:
    text = _decode(path, _read_bytes(path)).replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n")
    too_deep = f"is nested more than {MAX_NESTING} deep"
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(f"{path}, line {number}: is longer than {MAX_LINE_LENGTH} characters")
        # Checked before parsing, since the parser's time grows with the square of a dotted key's length.
        if re.split("[=#,]", line, maxsplit=1)[0].count(".") > MAX_NESTING:
            raise InputError(f"{path}, line {number}: {too_deep}")
    try:
        document = Document(path, text, tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(path, lines, str(error)) from None
    except RecursionError:
        raise InputError(f"{path}: {too_deep}") from None
    _check_values(document, document.data, ())
    return document


def describe_missing(path: Path) -> str:
    """Say that a file is not there, and name its neighbour if that looks like a slip of the hand."""
    if not path.parent.is_dir():
        return f"there is no folder {path.parent}"
    with contextlib.suppress(OSError):
        advice = suggestion(path.name, sorted(entry.name for entry in path.parent.iterdir()))
        if advice.endswith("?"):
            return f"no such file; {advice}"
    return "no such file"


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: {describe_missing(path)}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: is larger than {MAX_BYTES // 1024} KiB, so it is not a TOML file of ours")
    return raw


def _decode(path: Path, raw: bytes) -> str:
    encoding = wide_encoding(raw)
    with contextlib.suppress(UnicodeDecodeError):
        # Bytes of a legacy code page pass here, because they do no harm in a comment.
        text = raw.decode(encoding) if encoding else raw.decode("utf-8", "surrogateescape")
        if "\0" not in text:
            return text.lstrip("\ufeff").removesuffix("\x1a")
    raise InputError(f"{path}: is not a text file; expected TOML")


def _syntax_error(path: Path, lines: list[str], message: str) -> InputError:
    cause, _, place = message.rpartition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = int(found[1]) if found else len(lines)
    line = lines[number - 1].strip(" \t")
    if cause.startswith(("Cannot overwrite", "Cannot declare")):
        advice = "; it is given twice"
    else:
        advice = next((f"; {text}" for sign, text in _SYNTAX_ADVICE.items() if re.search(sign, line)), "")
    # Only the key is quoted: a file given by mistake might hold a secret.
    key = re.match(r"([\w.-]{1,40})\s*=", line)
    subject = f"{key[1]} is not valid TOML" if key else "not valid TOML"
    return InputError(f"{path}, line {number}: {subject} ({cause[:1].lower()}{cause[1:100]}){advice}")


def _check_values(document: Document, value: object, keys: Keys) -> None:
    if len(keys) > MAX_NESTING:
        raise document.error(keys[:1], f"is nested more than {MAX_NESTING} deep")
    if isinstance(value, str) and _UNDECODED.search(value):
        raise document.error(keys, "holds characters of an unknown encoding; save the file as UTF-8")
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _check_values(document, item, (*keys, key))


def _holds(start_of_text: str, keys: Keys) -> bool:
    for ending in ("", "\n]"):  # the cut may fall inside a list of several lines
        with contextlib.suppress(tomllib.TOMLDecodeError, LookupError, TypeError):
            value: Any = tomllib.loads(start_of_text + ending)
            for key in keys:
                value = value[key]
            return True
    return False


def _printable(key: str) -> str:
    return key[:60] if key.isprintable() else repr(key[:60])
