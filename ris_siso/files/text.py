"""Reading text as people save it, and saying in one line what is wrong with a file."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

MAX_TEXT_BYTES = 64 * 2**20

_RECIPE = 'the recipe "{}" on the book\'s page "Files and commands" (book/files.md)'
HEX_ADVICE = f"for a controller's hexadecimal words, follow {_RECIPE.format('Hexadecimal profiles')}"
SIGMF_ADVICE = f"a SigMF recording holds raw samples, not a frame; follow {_RECIPE.format('SigMF recordings')}"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class FileError(ValueError):
    """A file cannot be used. The message names it and the cause."""


@contextmanager
def blaming(path: str | Path) -> Iterator[None]:
    """Put the file's name in front of any complaint raised inside."""
    try:
        yield
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"{path}: {error.strerror or error}") from error
    except ValueError as error:
        raise FileError(f"{path}: {error}") from error


def read_text(path: str | Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file with plain newlines and spaces, from UTF-8, UTF-16 or UTF-32.

    Our formats keep their data in ASCII, so a byte of some legacy code page is replaced, not refused: it is
    harmless in a comment or a title, and an error anywhere else.
    """
    with Path(path).expanduser().open("rb") as file:
        content = file.read(max_bytes + 1)
    if len(content) > max_bytes:
        raise ValueError(f"the file is larger than the limit of {max_bytes // 2**20} MiB")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content[:2].count(0) == 1:  # UTF-16 without a mark
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    text = content.decode(encoding, errors="replace").replace("\r\n", "\n")
    plain = {"\r": "\n", "\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
    return text.translate(str.maketrans(plain))
