"""Rows as CSV (RFC 4180) that a spreadsheet opens as it is, and runs none of."""

import codecs
import csv
import io
import re
from collections.abc import Iterable
from typing import Any

from walkaway import Permanent

from . import exact_json

_MOST_COLUMNS = 16_384  # Excel's and LibreOffice's limit
_FORMULA = re.compile(r"[\t\r\n]|[\s\0]*[=+\-@\uff1d\uff0b\uff0d\uff20]")  # and full-width forms
_NEGATIVE_NUMBER = re.compile(r"-(0|[1-9][0-9]*)(\.[0-9]+)?")  # APIs send money as text


def widen(columns: list[str], items: list[Any]) -> list[str]:
    """`columns`, and after them those that first appear in `items`."""
    known = dict.fromkeys(columns)
    for item in items:
        known.update(_row(item))
    if len(known) > _MOST_COLUMNS:
        raise Permanent(
            f"The rows have more than {_MOST_COLUMNS:,} different fields, which no spreadsheet "
            "opens. Export them as .jsonl."
        )
    return list(known)


def header(columns: list[str]) -> bytes:
    """Without the byte-order mark, Excel reads UTF-8 as a local code page."""
    return codecs.BOM_UTF8 + _csv([map(_cell, columns)] if columns else [])


def body(columns: list[str], json_lines: bytes) -> bytes:
    rows = (_row(exact_json.loads(line.decode())) for line in json_lines.splitlines())
    return _csv(map(_cell, map(row.get, columns)) for row in rows)


def _row(item: Any) -> dict[str, Any]:
    return item if isinstance(item, dict) else {"value": item}


def _cell(value: object) -> object:
    if isinstance(value, str):
        is_formula = _FORMULA.match(value) and not _NEGATIVE_NUMBER.fullmatch(value)
        return f"'{value}" if is_formula else value
    return exact_json.dumps(value) if isinstance(value, dict | list | bool) else value


def _csv(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return exact_json.utf8(text.getvalue())
