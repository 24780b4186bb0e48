"""When to refresh, when to narrow and when to give up, as pure functions of the clock."""

import math
import random
from dataclasses import dataclass

from walkaway._oauth.scopes import Scope

from .lifetimes import SAME_MOMENT, refresh_margin
from .records import Holding, Token


@dataclass(frozen=True, slots=True)
class Narrow:
    parent: Token


@dataclass(frozen=True, slots=True)
class Refresh:
    scope: Scope


@dataclass(frozen=True, slots=True)
class Wait:
    until: float


@dataclass(frozen=True, slots=True)
class GiveUp:
    pass


def usable(token: Token | None, now: float) -> Token | None:
    return token if token is not None and now < token.usable_until else None


def next_move(
    holding: Holding, scope: Scope, now: float, *, by_exchange: bool, failing: bool
) -> Narrow | Refresh | Wait | GiveUp:
    """How to get a newer token for `scope`. `failing` means that the last request failed."""
    delegation, own = holding.delegation, holding.token(scope)
    parent = holding.parent(scope) if by_exchange else None
    if failing and delegation.expired(now):
        return GiveUp()
    if parent is not None and usable(parent, now) and _outlasts(parent, own):
        return Narrow(parent)
    if delegation.handle is None:
        return GiveUp()
    source = parent or own
    if source and source.refresh_at is None and now < (end := source.expires_at + SAME_MOMENT):
        return Wait(end)  # until then, a refresh could only buy the same end
    # Even with no refresh left, ask: the server decides, not the claims (handle draft, 5.2).
    return Refresh(delegation.scope | scope if by_exchange else scope)


def due_at(holding: Holding, scope: Scope, now: float, *, by_exchange: bool) -> float | None:
    """When a running step's token should be replaced ahead of need, if that is worth doing."""
    delegation, own = holding.delegation, holding.token(scope)
    if own is None or delegation.expired(now):
        return None
    parent = holding.parent(scope) if by_exchange else None
    if parent is not None and usable(parent, now) and _outlasts(parent, own):
        return own.refresh_at or own.usable_until
    due = (parent or own).refresh_at
    if due is None or delegation.handle is None or delegation.refreshes_remaining == 0:
        return None
    return None if delegation.expired(due) else due


def covered_until(holding: Holding, start: float) -> float:
    """How long, at best, a job that starts at `start` can keep a token of the first one's life."""
    delegation, first = holding.delegation, holding.tokens[0]
    handle_end = math.inf if delegation.expires_at is None else delegation.expires_at
    if start >= handle_end:
        return handle_end
    end = max(handle_end, first.expires_at)
    if delegation.refreshes_remaining is None:
        return end
    lifetime = first.expires_at - first.issued_at
    each = lifetime - refresh_margin(lifetime)
    if delegation.refreshes_remaining == 0:
        return min(end, first.expires_at)
    return min(end, max(start, first.expires_at) + delegation.refreshes_remaining * each)


def back_off(failures: int, *, first: float, longest: float) -> float:
    """Seconds to pause after that many failures in a row."""
    pause = min(first * 2.0 ** min(failures - 1, 30), longest)
    return pause * random.uniform(0.5, 1)  # noqa: S311


def _outlasts(parent: Token, own: Token | None) -> bool:
    return own is None or parent.expires_at > own.expires_at
