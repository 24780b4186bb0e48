"""Getting one page from the resource's own origin, and from nowhere else."""

import contextlib

import httpx

from walkaway import Permanent

from .paging import Position, Reply, url_at
from .source import Source

_LARGEST_PAGE = 64 * 1024 * 1024
_MOST_REDIRECTS = 10


async def fetch(http: httpx.AsyncClient, source: Source, position: Position | None) -> Reply:
    headers = httpx.Headers({"Accept": "application/json"})
    try:
        headers.update(source.headers)
        request = http.build_request("GET", url_at(source, position), headers=headers)
    except (httpx.InvalidURL, ValueError, TypeError) as error:
        raise Permanent(f"The source does not make a valid request: {error}") from None
    for _ in range(_MOST_REDIRECTS):
        _check_origin(request.url, http.base_url)
        response = await http.send(request, stream=True, follow_redirects=False)
        async with contextlib.aclosing(response):
            if response.next_request is None:
                return await _read(response)
        request = response.next_request
    raise Permanent(f"The API redirects {request.url.path} without end.")


def _check_origin(url: httpx.URL, resource: httpx.URL) -> None:
    """It would get no credentials, but its reply would be exported as the user's rows."""
    if not resource.host:
        raise Permanent("The export has no resource to read. Give it a `resource` and a `scope`.")
    if _origin(url) != _origin(resource):
        raise Permanent(
            f"The export was pointed to {_origin(url)}, which is not its resource "
            f"({_origin(resource)}), and sent nothing there. If the API is behind a proxy, have it "
            "write its public URL in links, or page with Cursor, PageNumber or Offset."
        )


def _origin(url: httpx.URL) -> str:
    return f"{url.scheme}://{url.netloc.decode('ascii')}"


async def _read(response: httpx.Response) -> Reply:
    request = response.request
    if not response.is_success:
        # Without the query, which may hold the user's search or a signed cursor.
        message = f"GET {request.url.path} was answered with {response.status_code}"
        raise httpx.HTTPStatusError(message, request=request, response=response)
    body = bytearray()
    async for chunk in response.aiter_bytes():
        body += chunk
        if len(body) > _LARGEST_PAGE:
            raise Permanent("A page is larger than 64 MiB. Ask for smaller ones in `params`.")
    content = None if response.status_code == httpx.codes.NO_CONTENT else bytes(body)
    return Reply(request.url, response.headers.get("link", ""), content, response.charset_encoding)
