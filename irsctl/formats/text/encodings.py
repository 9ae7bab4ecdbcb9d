"""From a file's bytes to its text, in whichever encoding it was saved."""

import codecs

from irsctl.errors import InputError
from irsctl.support.files import PathLike, read_bytes


def read_text(path: PathLike, limit: int) -> str:
    return decode(read_bytes(path, limit), path)


def decode(data: bytes, path: PathLike) -> str:
    """Text as editors and instruments save it, with `\\n` line ends.

    A file that is not Unicode is taken as Windows-1252. That guess can only affect comments,
    names and the degree sign, never a number.
    """
    head = data[:400]
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif head.count(0) > len(head) // 3:  # in UTF-16, every second byte of ASCII is zero
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. From a spreadsheet, save it as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
