"""What a reply says about its rows and about the next page. Nothing here does I/O."""

import json
import re
from dataclasses import dataclass
from typing import Any

import httpx

from walkaway import Permanent

from . import exact_json
from .source import Cursor, LinkHeader, NextUrl, Offset, PageNumber, Source

Position = str | int
"""Where a page is: its URL, cursor, number or offset."""

_ABSENT = object()
_INDEX = re.compile(r"-?[0-9]{1,9}")
_COUNT = re.compile(r"[0-9]{1,15}")
# RFC 8288, 3. httpx's own reader cuts a URL at a semicolon, and misses rel="next last".
_LINK = re.compile(r'<([^<>]*)>((?:"(?:[^"\\]|\\.)*"|[^,"<])*)')
_PARAMETER = re.compile(r';\s*([^\s=;]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s;]*))')


@dataclass(frozen=True, slots=True)
class Reply:
    url: httpx.URL  # after redirects
    link: str
    body: bytes | None  # None for a 204
    charset: str | None = None


@dataclass(frozen=True, slots=True)
class Page:
    items: list[Any]
    total: int | None
    following: Position | None  # None on the last page


def is_counted(source: Source) -> bool:
    """Whether we count our way through the pages, rather than follow what the API hands us."""
    return isinstance(source.paging, PageNumber | Offset)


def first_url(source: Source) -> httpx.URL:
    url = httpx.URL(source.path)
    params = {name: value for name, value in source.params.items() if value is not None}
    return url.copy_merge_params(params) if params else url


def url_at(source: Source, position: Position | None) -> httpx.URL:
    """The URL of a page. The first page's position is None."""
    match source.paging:
        case PageNumber(param=param, first=first) | Offset(param=param, first=first):
            return first_url(source).copy_set_param(param, first if position is None else position)
        case _ if position is None:
            return first_url(source)
        case Cursor(param=param):
            return first_url(source).copy_set_param(param, position)
        case _:
            return httpx.URL(str(position))


def read_page(source: Source, reply: Reply, position: Position | None, rows_before: int) -> Page:
    """Raises Permanent where going on could lose rows."""
    if reply.body is None:
        return Page([], None, None)
    body = _parse(reply.body, reply.charset)
    items, total = _items(source, body), _total(source, body)
    more, rows = _has_more(source, body), rows_before + len(items)
    if more is False:
        return Page(items, total, None)
    match source.paging:
        case PageNumber(first=first) | Offset(first=first):
            if not more and (not items or (total is not None and rows >= total)):
                return Page(items, total, None)
            stride = len(items) if isinstance(source.paging, Offset) else 1
            return Page(items, total, int(first if position is None else position) + stride)
        case Cursor(field=field):
            following = _pointer(body, field)
        case NextUrl(field=field):
            following = _resolve(reply.url, _pointer(body, field))
        case LinkHeader():
            following = _resolve(reply.url, next_link(reply.link))
    # Later on, a total above our count may only mean that rows were added behind us.
    if following is None and (more or (position is None and rows < (total or 0))):
        raise Permanent(
            f"The API says that there are more rows, but {source.paging} finds no next page in "
            "its reply. Check the source's `paging`."
        )
    return Page(items, total, following)


def next_link(header: str) -> str | None:
    for target, parameters in _LINK.findall(header):
        for name, quoted, bare in _PARAMETER.findall(parameters):
            if name.lower() == "rel" and "next" in (quoted or bare).lower().split():
                return str(target).strip()
    return None


def _find(value: Any, path: str) -> Any:
    """A name may have dots of its own, as "@odata.nextLink" does."""
    while path:
        if isinstance(value, dict) and path in value:
            return value[path]
        name, _, path = path.partition(".")
        if isinstance(value, dict) and name in value:
            value = value[name]
        elif isinstance(value, list) and _INDEX.fullmatch(name):
            if not -len(value) <= int(name) < len(value):
                return _ABSENT
            value = value[int(name)]
        else:
            return _ABSENT
    return value


def _parse(body: bytes, charset: str | None) -> Any:
    # RFC 8259, 8.1 and 11: JSON is Unicode whatever its label says, so the label comes second.
    for encoding in filter(None, (json.detect_encoding(body), charset)):
        try:
            return exact_json.loads(body.decode(encoding))
        except (ValueError, LookupError, RecursionError):
            continue
    raise Permanent("The API's reply is not JSON. Check the source's `path` and `headers`.")


def _items(source: Source, body: Any) -> list[Any]:
    items = _find(body, source.items)
    if items is None:  # how Go writes an empty list
        return []
    if isinstance(items, list):
        return items
    where = f"has no list at {source.items!r}" if source.items else "is not a list"
    fields = f" Its fields are {ascii(list(body)[:10])[:300]}." if isinstance(body, dict) else ""
    raise Permanent(f"The API's reply {where}.{fields} Set the source's `items` to the rows.")


def _total(source: Source, body: Any) -> int | None:
    total = None if source.total is None else _find(body, source.total)
    return int(total) if isinstance(total, int | str) and _COUNT.fullmatch(str(total)) else None


def _has_more(source: Source, body: Any) -> bool | None:
    more = _find(body, source.has_more or "has_more")
    if isinstance(more, int | str) and str(more).lower() in ("true", "1", "false", "0"):
        return str(more).lower() in ("true", "1")
    if source.has_more is not None:
        raise Permanent(
            f"The API's reply has no true or false at {source.has_more!r}. "
            "Check the source's `has_more`."
        )
    return None


def _pointer(body: Any, field: str) -> str | None:
    value = _find(body, field)
    if value is _ABSENT or value is None or value is False or value == "":
        return None
    if isinstance(value, dict | list | bool):
        raise Permanent(
            f"The API's reply has neither text nor a number at {field!r}. "
            "Check the source's `paging`."
        )
    return str(value)


def _resolve(base: httpx.URL, target: str | None) -> str | None:
    try:
        return None if target is None else str(base.join(target))
    except (httpx.InvalidURL, ValueError):
        raise Permanent("The API's link to its next page is not a URL.") from None
