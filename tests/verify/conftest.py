import pytest

from tests.support.signer import API, Signer
from walkaway.verify import Verifier


@pytest.fixture(scope="module")
async def signer():
    async with Signer() as signer:
        yield signer


@pytest.fixture(scope="module")
async def verifier(signer):
    async with Verifier(issuer=signer.url, audience=API) as verifier:
        yield verifier
