"""Which URLs may carry credentials, and when two are the same."""

import functools
import ipaddress
import re
import string

import httpx

from walkaway._base.errors import ConfigError

Origin = tuple[str, bytes, int | None]

_ESCAPE = re.compile(r"%([0-9A-Fa-f]{2})")
_UNRESERVED = frozenset(string.ascii_letters + string.digits + "-._~")
_DEFAULT_PORTS = {"http": 80, "https": 443}


@functools.lru_cache(maxsize=256)
def parse_url(url: str) -> httpx.URL:
    """For the few URLs of the configuration: parsing one costs as much as a signature."""
    return httpx.URL(url)


def origin(url: httpx.URL) -> Origin:
    scheme = url.scheme
    return scheme, url.raw_host, url.port or _DEFAULT_PORTS.get(scheme)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@functools.lru_cache(maxsize=256)
def require_secure(url: str, what: str, *, allow_http: bool = False) -> None:
    """Refuse a URL that credentials must not be sent to. `what` names it in the error."""
    try:
        parsed = httpx.URL(url)
        usable = parsed.scheme in _DEFAULT_PORTS and parsed.host and (parsed.port or 0) < 65536
    except (httpx.InvalidURL, ValueError):
        usable = False
    if not usable or parsed.userinfo or parsed.fragment or re.search(r"\s", url):
        raise ConfigError(
            f"{what} must be a URL such as https://example.com, with no password or fragment."
        )
    if parsed.scheme == "http" and not allow_http and not is_loopback(parsed.host):
        raise ConfigError(
            f"{what} uses plain http for {parsed.host}. Use https, or on a network that you "
            "trust set WALKAWAY_ALLOW_HTTP=true."
        )


def htu(url: httpx.URL) -> str:
    """A proof's `htu`: the URL as it is sent, less its query and fragment (RFC 9449, 4.2)."""
    return _root(origin(url)) + url.raw_path.partition(b"?")[0].decode()


@functools.lru_cache(maxsize=256)
def _root(where: Origin) -> str:
    scheme, host, port = where
    name = f"[{host.decode()}]" if b":" in host else host.decode()
    return f"{scheme}://{name}" + ("" if port == _DEFAULT_PORTS.get(scheme) else f":{port}")


def normal_htu(url: str) -> str:
    """The form in which a server compares two `htu` (RFC 9449, 4.3; RFC 3986, 6.2.2 and 6.2.3).

    Raises ValueError if `url` is no URL.
    """

    def unescape(match: re.Match[str]) -> str:
        character = chr(int(match[1], 16))
        return character if character in _UNRESERVED else match[0].upper()

    try:
        return htu(httpx.URL(_ESCAPE.sub(unescape, url)))
    except httpx.InvalidURL:
        raise ValueError("not a URL") from None
