"""Turns bytes into numbered lines, as soon as they arrive."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ...errors import InputError

_BLOCK_BYTES = 2**18
_MAX_LINE = 2**22  # characters
_MAX_CELL_LINES = 100
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "compressed",
    b"MATLAB ": "a MAT file",
    b"PAR1": "a Parquet file",
}
_CODE_PAGES = ("cp1252", "cp1251", "cp1250", "cp1253", "cp1254", "gbk", "cp932", "cp949", "big5", "cp850", "mac_roman")
_UNDECODED = re.compile("[\udc80-\udcff]")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+$')
_CELL_GOES_ON = re.compile(r'(?:[^"]|"")*+(?:$|" *(?:[,;\t|]|$))')  # or ends in a quotation mark before a separator


class Lines(NamedTuple):
    """Lines without their ends, and their numbers in the file."""

    numbers: Sequence[int]
    texts: list[str]


def read_lines(stream: Any) -> Iterator[Lines]:
    """Whatever whole lines a buffered binary stream has ready, again and again until it ends."""
    return _with_whole_cells(_split(_decoded(stream)))


def as_unicode(data: bytes) -> str:
    """The text of a whole file, with Unix line ends."""
    return "".join(f"{text}\n" for block in _split(_decoded(io.BytesIO(data))) for text in block.texts)


def readings(text: str) -> list[str]:
    """What `text` may say. Only if it is not Unicode is there more than one answer: one for each code page."""
    if not _UNDECODED.search(text):
        return [text]
    data = text.encode("utf-8", "surrogateescape")
    return [data.decode(page, "replace") for page in _CODE_PAGES]


def _encoding(start: bytes) -> str:
    for mark, what in _NOT_TEXT.items():
        if start.startswith(mark) and (mark != b"MATLAB " or b"MAT-file" in start[:20]):
            raise InputError(f"The file is {what}, not text. Save it as plain text, such as CSV.")
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if start[:2].count(0) == 1:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8"


def _decoded(stream: Any) -> Iterator[str]:
    """Bytes that are not UTF-8 are kept for `readings`. They cannot be digits or separators."""
    data = stream.read1(_BLOCK_BYTES)
    while 0 < len(data) < 4 and not data.endswith(b"\n") and (more := stream.read1(_BLOCK_BYTES)):
        data += more
    encoding = _encoding(data)
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if encoding == "utf-8" else "replace")
    while data:
        yield decoder.decode(data).replace("\ufeff", "")
        data = stream.read1(_BLOCK_BYTES)
    yield decoder.decode(b"", final=True)


def _split(pieces: Iterator[str]) -> Iterator[Lines]:
    first, rest, after_return = 1, "", False
    for piece in filter(None, pieces):
        text = piece.lstrip("\r").removeprefix("\n") if after_return else piece
        text, after_return = rest + text, piece.endswith("\r")
        if "\r" in text:  # text mode on Windows doubles the return of a line that had one
            text = text.replace("\r\n", "\n") if "\r\r" not in text else re.sub(r"\r++\n?", "\n", text)
            text = text.replace("\r", "\n")
        if "\0" in text:
            line = first + text.count("\n", 0, text.index("\0"))
            raise InputError(f"Line {line} holds zero bytes: the file is damaged, or is not text.")
        *texts, rest = text.split("\n")
        if len(rest) > _MAX_LINE:
            raise InputError(f"Line {first + len(texts)} is longer than the limit of {_MAX_LINE:,} characters.")
        if texts:
            yield Lines(range(first, first + len(texts)), texts)
            first += len(texts)
    if rest := rest.removesuffix("\x1a"):  # the end mark of DOS
        yield Lines([first], [rest])


def _with_whole_cells(blocks: Iterator[Lines]) -> Iterator[Lines]:
    """Joins the lines of a quoted cell that has line ends in it."""
    start, held = 0, ""
    for block in blocks:
        if not held and '"' not in "".join(block.texts):
            yield block
            continue
        numbers, texts = [], []
        for number, text in zip(*block, strict=True):
            if held and not _CELL_GOES_ON.match(text):
                raise _unclosed(start)
            start, text = (start, f"{held}\n{text}") if held else (number, text)
            held = text if text.count('"') % 2 and not text.startswith("#") and _OPEN_QUOTE.search(text) else ""
            if not held:
                numbers.append(start)
                texts.append(text)
            elif number - start > _MAX_CELL_LINES:
                raise _unclosed(start)
        yield Lines(numbers, texts)
    if held:
        raise _unclosed(start)


def _unclosed(line: int) -> InputError:
    return InputError(f"Line {line} opens a quotation mark that is never closed. Close it, or take it out.")
