"""The one place where bytes become text: standard input, compression, encodings and line ends."""

import bz2
import codecs
import contextlib
import copy
import gzip
import io
import lzma
import math
import os
import re
import select
import sys
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import IO, Any, NamedTuple

import charset_normalizer

from dem_jax.model import limits
from dem_jax.system import memory

COMPRESSIONS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
SMALL_CONTENT = 2**26
DAMAGED_ARCHIVE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_MAGIC = {b"\x1f\x8b": ".gz", b"BZh91AY": ".bz2", b"\xfd7zXZ": ".xz"}
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_CODE_PAGES = {"cp1252": "Windows-1252", "latin_1": "Latin-1"}
"""Latin-1 takes any bytes. Whatever the code page really is, distinct labels stay distinct."""
_ENCODINGS = ["utf_8", "utf_16", "utf_32", *_CODE_PAGES]
_ENCODINGS_BY_ZEROS = {b"\1\0\1\0": ["utf_16_le"], b"\0\1\0\1": ["utf_16_be"]}
"""Nearly any bytes are valid UTF-16. So without its mark, it is a candidate only where every other byte is 0."""
FAILED_FORMULA = re.compile(
    r"#(?:[¡¿]?(?:DIV/0|VALUE|REF|NAME|NUM|NULL|SPILL|CALC|ERROR|FIELD|BLOCKED|CONNECT|BUSY|UNKNOWN"
    r"|WERT|BEZUG|ZAHL|VALEUR|NOM|NOMBRE|NUL|VALOR|VALORE|NOME|RIF|WAARDE|VERW|NAAM|GETAL|DEEL/0)[!?]"
    r"|N/[ABD]|NV|GETTING_DATA)"
)
"""What a spreadsheet saves for a formula that failed, in its commonest languages."""
_STARTS_WITH_AN_ERROR = re.compile(
    rf"""[ \t,;"]*+({FAILED_FORMULA.pattern}|#++(?=[,;\t][-+]?\d))(?:["\t,;|]| *+\S*+ *+$| .*\d *+$)"""
)
"""A row, and not a comment in words about such a cell. A run of # is a number in a column that was too narrow."""


class FormatError(ValueError):
    """A file that cannot be read as what it seems, or is said, to be."""


class Doubt(FormatError):
    """A file that can be read as it seems to be, but in more than one way."""


class Line(NamedTuple):
    number: int
    text: str
    end: int  # the offset in the source's text at which the next line starts


START = Line(0, "", 0)


def suffix_of(name: str) -> str:
    """The extension in lower case, under any that only says how the file is compressed."""
    suffixes = [suffix.lower() for suffix in Path(name).suffixes]
    while suffixes and suffixes[-1] in (*COMPRESSIONS, ".zip"):
        suffixes.pop()
    return suffixes[-1] if suffixes else ""


class Source:
    """A file's content, with the notes that reading it gathers for the user."""

    def __init__(self, name: str, data: bytes) -> None:
        self.name, self.suffix, self.data = name, suffix_of(name), data
        self.notes: list[str] = []

    @classmethod
    def open(cls, path: Any) -> "Source":
        """`path` is a file's name, "-" for standard input, or an open file."""
        if hasattr(path, "read"):
            source, stream = cls(str(getattr(path, "name", "<stream>")), b""), path
            source.data = source._drain(stream)
        elif not isinstance(path, str | os.PathLike):
            raise TypeError(f"expected a file's name, not {type(path).__name__}")
        elif path == "-":
            source = cls("<stdin>", b"")
            _wait_for_input()
            source.data = source._drain(sys.stdin.buffer)
        else:
            source = cls(os.fspath(path), b"")
            try:
                with open(path, "rb") as stream:
                    source.check_size(os.fstat(stream.fileno()).st_size)
                    source.data = source._drain(stream)
            except FileNotFoundError:
                raise MissingFile(f"{source.name}: there is no such file") from None
            except OSError as error:
                raise source.error(error.strerror or str(error)) from None
        source._decompress()
        return source

    def error(self, cause: str, line: Line | None = None) -> FormatError:
        return FormatError(f"{self.name}{'' if line is None else f', line {line.number}'}: {cause}")

    def doubt(self, cause: str, line: Line | None = None) -> Doubt:
        return Doubt(str(self.error(cause, line)))

    def failed_formula(self, cell: str, line: Line) -> FormatError:
        return self.error(f"the cell {cell!r} is a spreadsheet's error, and no number or label; mend its formula", line)

    def for_a_trial(self) -> "Source":
        """The same content, with notes of its own."""
        trial = copy.copy(self)
        trial.notes = []
        return trial

    def check_size(self, size: int) -> None:
        if size > limits.MAX_FILE_BYTES:
            raise self.error(f"its content is over the limit of {limits.MAX_FILE_BYTES:,} bytes")

    def _drain(self, stream: IO[Any]) -> bytes:
        content = io.BytesIO()
        while piece := stream.read(2**24):
            content.write(piece.encode() if isinstance(piece, str) else piece)
            self.check_size(content.tell())
        return content.getvalue()

    def _decompress(self) -> None:
        head = b"BZh91AY" if self.data[:3] == b"BZh" and self.data[4:7] == b"1AY" else self.data
        try:
            if suffix := next((suffix for magic, suffix in _MAGIC.items() if head.startswith(magic)), None):
                self.data = self._expanded(COMPRESSIONS[suffix])
            if self.data.startswith(b"PK\x03\x04"):
                self._unzip()
        except (*DAMAGED_ARCHIVE, ValueError) as error:
            if isinstance(error, FormatError | memory.OverTheLimit):
                raise
            raise self.error(f"the compressed data is damaged or truncated ({error})") from None

    def _expanded(self, compression: Any) -> bytes:
        """Large content is measured first, so that what is over the limit is never held."""
        with compression.open(io.BytesIO(self.data)) as stream:
            size = len(head := stream.read(SMALL_CONTENT))
            while piece := stream.read(2**22):
                size += len(piece)
                self.check_size(size)
            self.check_size(size)
            if size == len(head):
                return bytes(head)
            memory.check_memory(3 * size, "its content")
            stream.seek(0)
            return self._drain(stream)

    def _unzip(self) -> None:
        with zipfile.ZipFile(io.BytesIO(self.data)) as archive:
            members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
            self.check_size(sum(member.file_size for member in members))
            if members and all(member.filename.endswith(".npy") for member in members):
                return  # An .npz file, which the matrix reader opens.
            if any(member.filename in ("[Content_Types].xml", "mimetype") for member in members):
                raise self.error("this is a workbook (xlsx or ods); save the sheet as CSV")
            if len(members) != 1:
                raise self.error(f"the archive must hold one file, but holds {len(members)}")
            with archive.open(members[0]) as stream:
                self.suffix, self.data = suffix_of(members[0].filename), self._drain(stream)

    @cached_property
    def text(self) -> str:
        if self.data.startswith(b"\xd0\xcf\x11\xe0"):
            raise self.error("this is a workbook (xls); save the sheet as CSV")
        # Labels and numbers are no prose, and judging them as such misreads short files. With a sample of one byte
        # and no threshold, what counts is only the byte-order mark and which encodings the whole file is valid in.
        match = charset_normalizer.from_bytes(
            self.data,
            steps=1,
            chunk_size=1,
            threshold=math.inf,
            cp_isolation=_ENCODINGS_BY_ZEROS.get(bytes(map(bool, self.data[:4])), _ENCODINGS),
            preemptive_behaviour=False,
        ).best()
        if match is None or (self.data.startswith(_MARKS) and not match.bom):
            raise self.error("it is not valid text in the encoding that it begins in, and may be truncated")
        text = str(match)
        if "\0" in text:
            raise self.error("it is binary data in no format that can be read (pickles are never opened)")
        if match.encoding in _CODE_PAGES:
            self.notes.append(f"not UTF-8, so labels were read as {_CODE_PAGES[match.encoding]}")
        del match  # It holds the text, which is copied below.
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        if not text.isascii():
            text = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u00a0", " ")
        return text.removesuffix("\x1a")

    def all_lines(self, after: Line = START) -> Iterator[Line]:
        text, number, position = self.text, after.number, after.end
        while position < len(text):
            end = text.find("\n", position) + 1 or len(text)
            number += 1
            yield Line(number, text[position:end].rstrip("\n"), end)
            position = end

    def lines(self, after: Line = START) -> Iterator[Line]:
        """The lines that hold something: not comments, and not empty rows."""
        for line in self.all_lines(after):
            bare = line.text.strip(' \t,;"')
            if bare.startswith("#") and (cell := _STARTS_WITH_AN_ERROR.match(line.text)):
                raise self.failed_formula(cell[1], line)
            if bare and not is_comment(line.text) and not (line.number == 1 and bare.lower() == "sep="):
                yield line


class MissingFile(FormatError, FileNotFoundError):
    """Callers may expect either kind of error."""


def is_comment(text: str) -> bool:
    return text.lstrip().startswith(("#", "%", "//", '"# '))


def _wait_for_input() -> None:
    """In short waits. A signal that came just before a blocking read would not be acted on until that returned."""
    with contextlib.suppress(OSError, ValueError, TypeError):  # Not every stream can be waited for.
        while not select.select([sys.stdin], [], [], 0.1)[0]:
            pass
