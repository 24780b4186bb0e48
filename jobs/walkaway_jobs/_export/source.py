"""How a user describes a paged API."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from walkaway import InvalidInput

_Scalar = str | int | float | bool | None


@dataclass(frozen=True, slots=True)
class LinkHeader:
    """The next page is the reply's `Link` with `rel="next"` (RFC 8288)."""


@dataclass(frozen=True, slots=True)
class NextUrl:
    """The next page's URL is in the reply, at `field`."""

    field: str


@dataclass(frozen=True, slots=True)
class Cursor:
    """The value at `field` in the reply goes into the query parameter `param`."""

    field: str
    _: KW_ONLY
    param: str = "cursor"


@dataclass(frozen=True, slots=True, kw_only=True)
class PageNumber:
    """The query parameter `param` counts pages, from `first`."""

    param: str = "page"
    first: int = 1


@dataclass(frozen=True, slots=True, kw_only=True)
class Offset:
    """The query parameter `param` counts rows, from `first`."""

    param: str = "offset"
    first: int = 0


Paging = LinkHeader | NextUrl | Cursor | PageNumber | Offset


@dataclass(frozen=True, slots=True)
class Source:
    """A JSON API that gives its rows in pages, to GET requests.

    A field of the reply is named by a dotted path, such as "meta.next" or "data.-1.id".

    Args:
        path: Where the first page is, under the resource's URL.
        paging: How to get from one page to the next.
        items: The field that lists the rows. By default the reply is itself that list.
        params: The query, with the page size if the API takes one.
        headers: More request headers, such as an API version.
        has_more: The field that is false on the last page. By default `has_more`, if it is there.
        total: The field with the exact number of rows, for progress and to know the last page.
    """

    path: str
    _: KW_ONLY
    paging: Paging
    items: str = ""
    params: Mapping[str, _Scalar | Sequence[_Scalar]] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    has_more: str | None = None
    total: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.paging, Paging):
            raise InvalidInput(
                'A source\'s `paging` is one of LinkHeader(), NextUrl("field"), Cursor("field"), '
                "PageNumber() and Offset()."
            )
