"""Following an issuer's keys through rotation and outages."""

import asyncio
from types import SimpleNamespace

import pytest

from tests.support.draft_rules import new_key
from tests.support.signer import API, Signer, public_jwk
from walkaway._base.errors import Unavailable
from walkaway._oauth.jose import Jwt
from walkaway.verify import AccessDenied, Verifier
from walkaway.verify._jwks import RemoteKeys


@pytest.fixture
async def signer():
    async with Signer() as signer:
        yield signer


@pytest.fixture
def clock():
    return SimpleNamespace(now=0.0)


@pytest.fixture
async def keys(signer, clock):
    keys = RemoteKeys(signer.url, clock=lambda: clock.now)
    assert await keys.verify(Jwt.parse(signer.token()))
    clock.now += 0.9
    yield keys
    keys.close()


async def test_keys_are_fetched_once(signer, keys):
    assert await keys.verify(Jwt.parse(signer.token()))
    assert signer.fetches == 1


async def test_a_new_key_is_accepted_at_its_first_use(signer, keys):
    key = new_key()
    signer.published.append({**public_jwk(key), "kid": "second"})
    assert await keys.verify(Jwt.parse(signer.token(key=key, header={"kid": "second"})))


async def test_a_withdrawn_key_stops_working_within_five_minutes(signer, keys, clock):
    signer.published = []
    clock.now += 300
    assert not await keys.verify(Jwt.parse(signer.token()))


async def test_many_unknown_keys_share_one_fetch(signer, keys):
    tokens = [Jwt.parse(signer.token(header={"kid": f"made-up-{n}"})) for n in range(100)]
    assert not any(await asyncio.gather(*map(keys.verify, tokens)))
    assert signer.fetches == 2


async def test_bad_signatures_cause_no_fetch_each(signer, keys):
    for _ in range(20):
        assert not await keys.verify(Jwt.parse(signer.token(key=new_key())))
    assert signer.fetches == 1


async def test_known_keys_outlast_an_outage_and_unknown_ones_are_undecided(signer, keys, clock):
    signer.status = 502
    clock.now += 3600
    assert await keys.verify(Jwt.parse(signer.token()))
    clock.now += 1
    assert not await keys.verify(Jwt.parse(signer.token(key=new_key())))
    clock.now += 1
    with pytest.raises(Unavailable, match="502"):
        await keys.verify(Jwt.parse(signer.token(header={"kid": "second"})))


async def test_an_unusable_key_spoils_no_other_and_an_encryption_key_signs_nothing(signer):
    key = new_key()
    signer.published[:0] = [7, {"kty": "oct"}, {**public_jwk(key), "kid": "first", "use": "enc"}]
    keys = RemoteKeys(signer.url)
    assert await keys.verify(Jwt.parse(signer.token()))
    assert not await keys.verify(Jwt.parse(signer.token(key=key)))


async def test_an_issuer_that_is_down_at_start_up_means_503(signer, caplog):
    signer.status = 503
    with pytest.raises(AccessDenied) as caught:
        await Verifier(issuer=signer.url, audience=API).verify(
            "GET", "/documents", signer.headers()
        )
    assert caught.value.status == 503
    assert signer.url in caplog.text
