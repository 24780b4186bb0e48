"""Text files as editors and shells really save them."""

import codecs
from pathlib import Path

from .errors import ConfigError

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, what: str) -> str:
    """Read a file, following its byte-order mark, with every line ending made a line feed.

    `what` names the file in errors, which never quote its content.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"Cannot read {what} at {path}: {error.strerror}.") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(
            f"Cannot read {what} at {path}: line {line} is not UTF-8. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise ConfigError(
            f"Cannot read {what} at {path}: it is binary, or UTF-16 with no byte-order mark. "
            "Save the file as UTF-8."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")
