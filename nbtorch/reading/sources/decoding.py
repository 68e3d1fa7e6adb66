"""From bytes to lines of text, whatever the encoding and the line ending."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from nbtorch.errors import DataError
from nbtorch.reading.capacity import MAX_LINE_LENGTH, check_line_length

SAMPLE_BYTES = 2**20
MAX_LINES_IN_A_CELL = 20
ON_BAD_BYTE = "nbtorch.keep_visible"

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NON_LATIN_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "big5"]


def _keep_visible(error: UnicodeError) -> tuple[str | bytes, int]:
    """Let an undecodable byte spoil a cell, never vanish from a number. In UTF-8 it is a Western letter."""
    if isinstance(error, UnicodeDecodeError) and error.encoding == "utf-8":
        return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end
    return codecs.backslashreplace_errors(error)


codecs.register_error(ON_BAD_BYTE, _keep_visible)


def find_encoding(sample: bytes, given: str | None, file: str) -> tuple[str, bool]:
    """The encoding of a file that starts with `sample`, and whether it is only a guess."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if sample.startswith(mark):
            return encoding, False
    if given:
        try:
            codecs.getincrementaldecoder(given)().decode(sample[:4096])
        except UnicodeError:
            raise DataError(f"{file} is not {given} text. Set another data.encoding, or none.") from None
        return given, False
    start = sample[:4096]
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return ("utf-16-be" if even > odd else "utf-16-le"), False
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > max(2, len(start) / 20):
        raise DataError(f"{file} is not a text, Excel or Parquet file. Export the table as CSV.")
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(sample)
    bad = text.count("\ufffd")
    if 2 * bad <= len(text) - len(text.encode("ascii", "ignore")):
        return "utf-8", False
    return _code_page(sample), True


def _code_page(sample: bytes) -> str:
    """Western text has its accents among plain letters; other scripts have whole words of high bytes."""
    words = re.findall(rb"[\x80-\xff]+", sample)
    if sum(len(word) for word in words if len(word) > 2) > sum(map(len, words)) / 2:
        from charset_normalizer import from_bytes

        lines = dict.fromkeys(line for line in sample.splitlines() if not line.isascii())
        best = from_bytes(b"\n".join(lines)[:20_000], cp_isolation=_NON_LATIN_PAGES).best()
        if best is not None:
            return best.encoding
    return "cp1252"


def text_blocks(stream: IO[bytes], encoding: str, file: str) -> Iterator[tuple[int, str]]:
    """Yield blocks of whole lines that end in a line feed, each with the number of its first line."""
    with io.TextIOWrapper(stream, encoding, errors=ON_BAD_BYTE, newline=None) as text:
        line = 1
        while block := text.read(MAX_LINE_LENGTH):
            for _ in range(MAX_LINES_IN_A_CELL):
                start = block.rfind("\n") + 1
                block += text.readline(MAX_LINE_LENGTH + 1)
                if len(block) - start > MAX_LINE_LENGTH + block.endswith("\n"):
                    check_line_length(len(block) - start, file, line + block.count("\n", 0, start))
                if '"' not in block or block.count('"') % 2 == 0:
                    break  # The block does not end inside a quoted cell.
            block = without_marks(block)
            block += "" if block.endswith("\n") else "\n"
            yield line, block
            line += block.count("\n")


def without_marks(text: str) -> str:
    """Drop byte-order marks, which joined files carry in their middle, and the end mark of DOS."""
    return text.replace("\ufeff", "").replace("\x1a", "")
