"""Real parts on loopback, for tests and for trying Walkaway out."""

from walkaway._base.extras import require_extra

require_extra("testing", "argon2", "httptools", "pyotp", "starlette", "uvicorn")

from ._api import ApiRequest, Comment  # noqa: E402
from ._processes import child_process  # noqa: E402
from ._redis import redis_server  # noqa: E402
from ._sandbox import Sandbox  # noqa: E402

__all__ = ["ApiRequest", "Comment", "Sandbox", "child_process", "redis_server"]
