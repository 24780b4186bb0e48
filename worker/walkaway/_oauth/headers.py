"""Readers for the reply headers that steer a client."""

import re
from dataclasses import dataclass, field
from datetime import UTC
from email.utils import parsedate_to_datetime

LONGEST_RETRY_AFTER = 3600.0

_TOKEN = r"[\w!#$%&'*+.^`|~-]+"
_ELEMENT = re.compile(r'(?:"(?:[^"\\]|\\.)*"?|[^,"])+', re.S)
_PARAMETER = re.compile(rf'({_TOKEN})\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s"=][^\s"]*))', re.S)
_SCHEME = re.compile(rf"({_TOKEN})(?:\s+(.*))?", re.S)


@dataclass(frozen=True, slots=True)
class AuthChallenge:
    scheme: str
    parameters: dict[str, str] = field(default_factory=dict)


def parse_challenges(header: str) -> list[AuthChallenge]:
    """Parse `WWW-Authenticate` (RFC 9110, 11.6.1). Schemes and names come in lower case."""
    challenges: list[AuthChallenge] = []
    for element in _ELEMENT.findall(header):
        text = element.strip()
        parameter = _PARAMETER.fullmatch(text)
        if parameter is None and (start := _SCHEME.fullmatch(text)):
            challenges.append(AuthChallenge(start[1].lower()))
            parameter = _PARAMETER.fullmatch(start[2] or "")
        if parameter and challenges:
            value = parameter[3] or re.sub(r"\\(.)", r"\1", parameter[2], flags=re.S)
            challenges[-1].parameters.setdefault(parameter[1].lower(), value)
    return challenges


def parse_date(header: str | None) -> float | None:
    try:
        moment = parsedate_to_datetime(header or "")
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        return None


def parse_retry_after(header: str | None, now: float) -> float | None:
    """Seconds to wait, at most an hour; None for nonsense (RFC 9110, 10.2.3)."""
    text = (header or "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", text):
        return min(float(text), LONGEST_RETRY_AFTER)
    moment = parse_date(text)
    return None if moment is None else min(max(moment - now, 0.0), LONGEST_RETRY_AFTER)
