"""Scopes as sets (RFC 6749, 3.3)."""

import re
from collections.abc import Iterable

Scope = frozenset[str]

_SCOPE_TOKEN = re.compile(r"[\x21\x23-\x5b\x5d-\x7e]+")


def parse_scope(text: str) -> Scope:
    return frozenset(text.split())


def format_scope(scope: Iterable[str]) -> str:
    return " ".join(sorted(scope))


def is_well_formed(scope: Scope) -> bool:
    return all(_SCOPE_TOKEN.fullmatch(name) for name in scope)
