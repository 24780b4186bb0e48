"""Refreshes a second at one issuer process, beside oidc-provider on the same Redis.

Both check a private_key_jwt assertion and a DPoP proof with a nonce, refuse a replay of either,
rotate the credential and issue an ES256 JWT. Ours also keeps each reply for its Idempotency-Key.
After 2,000 refreshes to warm it up, each server makes 3,000 a turn, by `load.Load`.
"""

import contextlib
import json
from dataclasses import dataclass, replace
from functools import partial

import uvloop

from benchmarks.environments import provider_script
from benchmarks.figures import OURS, Figure, Plan, compared
from benchmarks.load import CHAINS, Client, Load
from benchmarks.processes import Child, start
from benchmarks.servers import Site, new_site
from walkaway._oauth import names

_SCOPE = "documents:read"
_IN_MEMORY = "in-memory"


@dataclass(frozen=True, slots=True)
class _Turn:
    rate: float
    server_cpu: float
    redis_cpu: float


def run(plan: Plan) -> list[Figure]:
    count = plan.scaled(3000, least=100)
    with new_site() as site, contextlib.ExitStack() as stack:
        servers = {OURS: (site.server, _our_load(site))}
        for name, redis_url in (("oidc-provider", site.store.url), (_IN_MEMORY, None)):
            if plan.includes(name):
                servers[name] = _provider(site, redis_url, stack)
        for _, load in servers.values():
            uvloop.run(load.run(plan.scaled(2000, least=CHAINS)))
        turns = plan.in_turns({n: partial(_turn, site, count, *s) for n, s in servers.items()})
    cpu = compared("Issuer CPU for a refresh, µs", turns, lambda turn: turn.server_cpu)
    in_memory = turns.pop(_IN_MEMORY, None)
    rate = partial(compared, read=lambda turn: turn.rate, more_is_better=True)
    figures = [rate("Refreshes a second", turns, must=1, aim=2)]
    if in_memory:
        both = {OURS: turns[OURS], _IN_MEMORY: in_memory}
        figures.append(rate("Refreshes a second, beside oidc-provider with no Redis", both))
    return [*figures, cpu, compared("Redis CPU for a refresh, µs", turns, lambda t: t.redis_cpu)]


def _turn(site: Site, count: int, server: Child, load: Load) -> _Turn:
    cpu, meters = server.cpu(), site.store.meters()
    seconds = uvloop.run(load.run(count))
    cpu, meters = server.cpu() - cpu, site.store.meters() - meters
    return _Turn(count / seconds, cpu / count * 1e6, meters["cpu"] / count * 1e6)


def _our_load(site: Site) -> Load:
    form = {
        "grant_type": names.TOKEN_EXCHANGE,
        "subject_token_type": names.ACCESS_TOKEN,
        "resource": site.api_url,
        "scope": _SCOPE,
        "request_delegation_handle": "true",
    }
    url, users = site.env["WALKAWAY_ISSUER"], site.env["BENCH_USER_TOKENS"].split()[:CHAINS]
    opening = Load(Client.of(site.env), url, form, "subject_token", "delegation_handle", users)
    uvloop.run(opening.run(CHAINS))  # each user's token for a first handle
    return replace(opening, form=form | {"subject_token_type": names.DELEGATION_HANDLE})


def _provider(site: Site, redis_url: str | None, stack: contextlib.ExitStack) -> tuple[Child, Load]:
    client = Client.of(site.env)
    settings = {
        "redisUrl": redis_url,
        "clientId": client.id,
        "clientKey": client.key.public_jwk,
        "jkt": client.dpop_key.thumbprint,
        "resource": site.api_url,
        "scope": _SCOPE,
        "chains": CHAINS,
    }
    command = ("node", provider_script(), json.dumps(settings))
    server = stack.enter_context(start(*command, env={"NODE_ENV": "production"}))
    ready = server.answer()
    form = {"grant_type": "refresh_token", "resource": site.api_url, "scope": _SCOPE}
    field = "refresh_token"
    return server, Load(client, ready["url"], form, field, field, ready["tokens"])
