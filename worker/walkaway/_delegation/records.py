"""What is kept about a delegation. These models are a stored format: only add to them."""

from typing import Literal, Self

from walkaway._base.secret import Record, Secret
from walkaway._oauth.scopes import Scope

Trigger = Literal["scheduled", "step", "rejected"]


class Resource(Record):
    """An API that jobs call. With `audience`, the issuer is asked for that name, not the URL."""

    url: str
    audience: str | None = None


class Token(Record):
    """A chained token. Times are absolute, by the worker's clock."""

    value: Secret
    scope: Scope
    issued_at: float
    expires_at: float
    usable_until: float
    refresh_at: float | None  # None: no refresh can extend it
    narrowed: bool = False  # down-scoped from another token, at no cost in refreshes


class Intent(Record):
    """A refresh that may have reached the server. It is sent again, unchanged, until settled."""

    request: dict[str, Secret]
    scope: Scope
    trigger: Trigger
    deadline: float  # its sender gives up by then


class Delegation(Record):
    """The right to act as one user at one resource."""

    id: str
    mode: Literal["handle"] = "handle"
    issuer: str
    client_id: str
    resource: str
    target: Resource
    scope: Scope  # what a refresh at full scope asks for
    dpop_key: str  # a thumbprint, so that keys can rotate under running jobs
    downscoping: Literal["offered", "not_offered", "refused"]
    generation: int = 0  # refreshes so far
    handle: Secret | None = None
    expires_at: float | None = None
    refreshes_remaining: int | None = None
    intent: Intent | None = None
    ignore_rejections_until: float = 0.0

    def expired(self, now: float) -> bool:
        return self.expires_at is not None and now >= self.expires_at


class Holding(Record):
    """A delegation, and its cached tokens: at most one for each scope set."""

    delegation: Delegation
    tokens: tuple[Token, ...] = ()

    def token(self, scope: Scope) -> Token | None:
        for token in self.tokens:
            if token.scope == scope:
                return token
        return None

    def parent(self, scope: Scope) -> Token | None:
        """The longest-lived token from which `scope` can be narrowed."""
        covering = [token for token in self.tokens if not token.narrowed and scope <= token.scope]
        return max(covering, key=lambda token: token.expires_at, default=None)

    def changed(self, **fields: object) -> Self:
        return self.model_copy(update={"delegation": self.delegation.model_copy(update=fields)})

    def with_token(self, new: Token) -> Self:
        kept = [t for t in self.tokens if t.scope != new.scope and t.expires_at > new.issued_at]
        return self.model_copy(update={"tokens": (*kept, new)})

    def without(self, *dropped: Token | None) -> Self:
        kept = tuple(token for token in self.tokens if token not in dropped)
        return self.model_copy(update={"tokens": kept})
