"""DPoP nonces (RFC 9449, 8 and 9) that any process with the secret can check, with no state."""

import functools
import hmac

from walkaway._oauth.jose import b64url

_PERIOD = 60.0


class Nonces:
    """A nonce is handed out for one minute, and accepted for the next one too."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self._nonce = functools.lru_cache(maxsize=4)(self._derive)

    def current(self, now: float) -> str:
        return self._nonce(int(now // _PERIOD))

    def accepts(self, nonce: str | None, now: float) -> bool:
        if nonce is None or not nonce.isascii():
            return False
        period = int(now // _PERIOD)
        # The next period's comes from a replica whose clock is a little ahead.
        return any(hmac.compare_digest(nonce, self._nonce(period + step)) for step in (0, -1, 1))

    def _derive(self, period: int) -> str:
        return b64url(hmac.digest(self._secret, b"dpop nonce %d" % period, "sha256")[:18])
