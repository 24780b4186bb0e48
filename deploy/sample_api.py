"""The sandbox's sample API, on its own. It keeps its comments and requests in memory."""

import os

from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Mount, Route

from walkaway.testing._api import SampleApi

api = SampleApi(documents=100_000)
api.protect(os.environ["API_ISSUER"], os.environ["API_URL"], allow_http=True)
app = Starlette(routes=[Route("/healthz", JSONResponse({"status": "ok"})), Mount("", api)])
