"""Text in any usual encoding and with any line ending, as whole lines of bytes."""

import codecs
import contextlib
import re

from pairlock.common.encodings import wide_encoding
from pairlock.common.errors import InputError
from pairlock.timetags.formats.decoder import Sample

NEWLINE = ord("\n")
MAX_LINE_BYTES = 2**16

# A spreadsheet's #N/A or #VALUE! is a lost value, not a comment.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?](?:\W|$)|N/[AV]\b|NV\b)|%|//|!")
NO_PHOTON = r"(?:[0-9]+ +)?(?:MK|MAR|OFL) +[0-9*][0-9a-f. ]*"
"""A marker or an overflow, in the text that PicoQuant's demo programs write."""
_NO_PHOTON = re.compile(NO_PHOTON)

_CONTROL_BYTES = bytes(set(range(32)) - set(b"\t\n\r\f\x1a"))
# Blank space, a stray byte-order mark, the end-of-file mark of DOS, and the empty cells of a blank row.
_NOTHING = " \t\f\0\x1a\N{ZERO WIDTH NO-BREAK SPACE}\N{NO-BREAK SPACE},;|\"'"

_MICROSECONDS = "\N{GREEK SMALL LETTER MU}s"
_TELLING_WORDS = {
    "cp932": re.compile(f"時間|時刻|タイム|チャン?ネル|検出器|{_MICROSECONDS}|\uff08[ -~]+\uff09"),
    "gbk": re.compile(f"时间|通道|{_MICROSECONDS}"),
    "cp949": re.compile(f"시간|채널|{_MICROSECONDS}"),
    "cp1251": re.compile("время|канал", re.I),
}
"""A code page is known by a heading that makes sense in it."""


class Lines:
    def __init__(self, sample: Sample) -> None:
        encoding = wide_encoding(sample.data)
        self._transcoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
        self._unfinished = b""
        self._next_number = 1

    def take(self, data: bytes) -> tuple[int, bytes]:
        """The lines that these bytes complete, each ending in LF, and the number of the first."""
        if self._transcoder:
            data = self._transcoder.decode(data).encode()
        text = self._unfinished + data
        if self._next_number == 1:
            text = text.removeprefix(codecs.BOM_UTF8)
        held_return = b""
        if b"\r" in text:
            if text.endswith(b"\r"):  # its LF may come with the next read
                text, held_return = text[:-1], b"\r"
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        length = text.rfind(b"\n") + 1
        self._unfinished = text[length:] + held_return
        first = self._next_number
        self._next_number += text.count(b"\n")
        if len(self._unfinished) > MAX_LINE_BYTES:
            raise InputError(f"line {self._next_number} is longer than the limit of {MAX_LINE_BYTES} bytes")
        return first, text[:length]

    def rest(self) -> tuple[int, bytes]:
        """A last line that has no line ending, and its number."""
        return self._next_number, self._unfinished.rstrip(b"\r\x1a\0")


def as_text(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        # Only words can differ between code pages, and a garbled unit is asked for.
        for encoding, words in _TELLING_WORDS.items():
            with contextlib.suppress(UnicodeDecodeError):
                if words.search(text := line.decode(encoding)):
                    return text
        return line.decode("cp1252", "replace")


def is_text(sample: Sample) -> bool:
    start = sample.data[:4096]
    if encoding := wide_encoding(start):
        start = start.decode(encoding, "ignore").encode()
    has_digits = any(digit in start for digit in b"0123456789\n\r ")
    return len(start.translate(None, _CONTROL_BYTES)) == len(start) and has_digits


def is_filler(line: str) -> bool:
    """A blank row, a comment, or a row that is no photon."""
    if line[:1].isdigit() and " " not in line:
        return False
    content = line.lstrip(_NOTHING)
    return not content or bool(_COMMENT.match(content) or _NO_PHOTON.fullmatch(content))


def sample_lines(sample: Sample) -> list[str]:
    lines = Lines(sample)
    _, text = lines.take(sample.data)
    last = lines.rest()[1] if sample.is_whole else b""
    return [as_text(line) for line in (text + last).removesuffix(b"\n").split(b"\n")]
