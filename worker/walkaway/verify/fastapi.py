"""The verifier as a FastAPI dependency. It needs the [fastapi] extra."""

from datetime import timedelta

from walkaway._base.extras import require_extra

require_extra("fastapi", "fastapi")

from fastapi import HTTPException, Response  # noqa: E402
from fastapi.openapi.models import HTTPBase  # noqa: E402
from fastapi.requests import HTTPConnection  # noqa: E402
from fastapi.security.base import SecurityBase  # noqa: E402

from ._asgi import caller_of  # noqa: E402
from ._caller import Caller  # noqa: E402
from ._denial import AccessDenied  # noqa: E402
from ._verifier import Verifier  # noqa: E402

__all__ = ["Requires"]


class Requires(SecurityBase):
    """`caller: Annotated[Caller, Depends(Requires(verifier, "documents:read"))]`

    The arguments are those of `Caller.require`. A request may meet several of these, and the
    middleware too: it is verified once.
    """

    def __init__(
        self,
        verifier: Verifier,
        scope: str = "",
        *,
        acr_values: str = "",
        max_age: float | timedelta | None = None,
    ) -> None:
        self.model = HTTPBase(scheme="dpop")
        self.scheme_name = "DPoP"
        self._verifier = verifier
        self._scope = scope
        self._acr_values = acr_values
        self._max_age = max_age

    async def __call__(self, connection: HTTPConnection, response: Response) -> Caller:
        try:
            caller = await caller_of(connection.scope, self._verifier)
            caller.require(self._scope, acr_values=self._acr_values, max_age=self._max_age)
        except AccessDenied as denial:
            raise HTTPException(denial.status, denial.body, denial.headers) from None
        response.headers.update(caller.response_headers)
        return caller
