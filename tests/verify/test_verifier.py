import time
from datetime import timedelta

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.draft_rules import new_key, thumbprint
from tests.support.signer import API, public_jwk
from walkaway._base.errors import ConfigError
from walkaway._oauth.headers import parse_challenges
from walkaway.verify import AccessDenied, Verifier

JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=8),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=3,
)
MEMBERS = "iss aud sub act cnf exp iat nbf scope jti htm htu ath nonce alg typ jwk b64 kty crv x"
seeded = settings(derandomize=True, deadline=None, max_examples=100)


async def denial(verifier, headers, path="/documents"):
    with pytest.raises(AccessDenied) as caught:
        await verifier.verify("GET", path, headers)
    return caught.value


def challenges(denied):
    return {c.scheme: c.parameters for c in parse_challenges(denied.headers["WWW-Authenticate"])}


def nested(depth):
    return {"sub": f"actor-{depth}", **({"act": nested(depth - 1)} if depth > 1 else {})}


async def test_subject_and_actors_are_handed_over(signer, verifier):
    token = signer.token(act=nested(2), aud=["https://other.example", API], scope="a b")
    caller = await verifier.verify("GET", "/documents?page=2", signer.headers(token))
    assert (caller.subject, caller.actor, caller.client_id) == ("alice", "actor-2", "worker")
    assert (caller.actors, caller.scopes) == (("actor-2", "actor-1"), {"a", "b"})


async def test_a_user_who_calls_directly_has_no_actor(signer, verifier):
    token = signer.token(act=None, header={"typ": "application/AT+JWT"})
    assert (await verifier.verify("GET", "/documents", signer.headers(token))).actor is None


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"header": {"typ": "dh+jwt"}}, "handle"),
        ({"delegated_aud": API}, "handle"),
        ({"header": {"typ": "JWT"}}, "typ"),
        ({"header": {"crit": ["x"], "x": 1}}, "not a signed JWT"),
        ({"header": {"alg": "none"}, "key": None}, "signed"),
        ({"header": {"alg": "HS256"}, "key": b"k" * 32}, "not signed"),
        ({"key": new_key()}, "not signed"),
        ({"iss": "https://other.example"}, "another issuer"),
        ({"aud": f"{API}.other.example"}, "another audience"),
        ({"aud": None}, "another audience"),
        *(({name: None}, name) for name in ("sub", "client_id", "jti", "exp", "iat")),
        ({"exp": 1}, "expired"),
        ({"exp": float("inf")}, "exp"),
        ({"nbf": 2**40}, "not valid yet"),
        ({"iat": 2**40}, "not valid yet"),
        ({"scope": ["a"]}, "scope"),
        ({"act": "worker"}, "act"),
        ({"act": nested(17)}, "act"),
        ({"cnf": None}, "not bound"),
        ({"cnf": {"x5t#S256": "abc"}}, "cannot check"),
        ({"cnf": {"jkt": "abc"}}, "another key"),
        ({"padding": "x" * 40_000}, "too long"),
    ],
)
async def test_a_bad_token_is_invalid_token(signer, verifier, changes, reason):
    token = signer.token(**changes)
    denied = await denial(verifier, signer.headers(token))
    assert (denied.status, challenges(denied)["dpop"]["error"]) == (401, "invalid_token")
    assert reason in str(denied)
    assert token not in f"{denied.headers} {denied.body}"


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"header": {"typ": "JWT"}}, "typ"),
        ({"header": {"alg": "none"}, "key": None}, "sign"),
        ({"header": {"alg": "HS256"}, "key": b"k" * 32}, "algorithm"),
        ({"header": {"jwk": None}}, "jwk"),
        ({"header": {"jwk": {"kty": "oct", "k": "a2s"}}}, "jwk"),
        ({"key": new_key()}, "signature"),
        ({"jti": None}, "jti"),
        ({"jti": "x" * 300}, "jti"),
        ({"htm": "POST"}, "htm"),
        ({"htm": "get"}, "htm"),
        ({"htu": f"{API}/comments"}, "htu"),
        ({"htu": "http://api.example/documents"}, "htu"),
        ({"htu": f"{API}:8443/documents"}, "htu"),
        ({"iat": 1}, "iat"),
        ({"iat": 2**40}, "iat"),
        ({"iat": float("nan")}, "iat"),
        ({"ath": None}, "ath"),
        ({"ath": "of another token"}, "ath"),
        ({"nonce": 7}, "nonce"),
    ],
)
async def test_a_bad_proof_is_invalid_dpop_proof(signer, verifier, changes, reason):
    denied = await denial(verifier, signer.headers(**changes))
    assert (denied.status, challenges(denied)["dpop"]["error"]) == (401, "invalid_dpop_proof")
    assert reason in str(denied)


async def test_a_proof_that_shows_its_private_key_is_refused(signer, verifier):
    private = jwt.algorithms.ECAlgorithm.to_jwk(signer.dpop_key, as_dict=True)
    assert "jwk" in str(await denial(verifier, signer.headers(header={"jwk": private})))


@pytest.mark.parametrize("alg", ["RS256", "PS256"])
async def test_rsa_proofs_are_accepted(signer, verifier, alg):
    key = rsa.generate_private_key(65537, 2048)
    jwk = public_jwk(key, alg)
    token = signer.token(cnf={"jkt": thumbprint(jwk)})
    headers = signer.headers(token, key=key, header={"alg": alg, "jwk": jwk})
    assert (await verifier.verify("GET", "/documents", headers)).subject == "alice"


async def test_htu_is_compared_in_its_normal_form(signer, verifier):
    headers = signer.headers(htu="HTTPS://API.example:443/%64ocuments/a%2fb")
    assert (await verifier.verify("GET", "/documents/a%2Fb", headers)).subject == "alice"
    other = signer.headers(htu=f"{API}/documents/a/b")
    assert "htu" in str(await denial(verifier, other, "/documents/a%2Fb"))


@pytest.mark.parametrize("headers", [{}, {"Authorization": "Basic YTpi"}])
async def test_no_credentials_get_a_challenge_with_no_error(verifier, headers):
    denied = await denial(verifier, headers)
    assert (denied.status, denied.error) == (401, None)
    assert list(challenges(denied)["dpop"]) == ["algs"]


async def test_repeated_or_missing_headers_are_refused(signer, verifier):
    token, proof = signer.headers().items()
    assert (await denial(verifier, [token, token, proof])).status == 400
    assert (await denial(verifier, [("Authorization", "DPoP"), proof])).status == 400
    assert (await denial(verifier, [token, proof, proof])).error == "invalid_dpop_proof"
    assert (await denial(verifier, [token])).error == "invalid_dpop_proof"
    assert (await denial(verifier, [token, proof], ".example/documents")).status == 400


async def test_bearer_tokens_need_the_option_and_must_be_unbound(signer, verifier):
    lenient = Verifier(issuer=signer.url, audience=API, allow_bearer=True)
    unbound = {"Authorization": f"bearer {signer.token(cnf=None)}"}
    assert (await lenient.verify("GET", "/documents", unbound)).subject == "alice"
    assert list(challenges(await denial(verifier, unbound))) == ["dpop"]

    bound = signer.headers()
    bound["Authorization"] = bound["Authorization"].replace("DPoP", "Bearer", 1)
    assert (await denial(verifier, bound)).error == "invalid_token"
    offered = challenges(await denial(lenient, bound))
    assert (offered["bearer"]["error"], list(offered["dpop"])) == ("invalid_token", ["algs"])


async def test_leeway_forgives_a_token_that_just_expired(signer):
    token = signer.token(exp=int(time.time()))
    lenient = Verifier(issuer=signer.url, audience=API, leeway=timedelta(minutes=2))
    assert (await lenient.verify("GET", "/documents", signer.headers(token))).subject == "alice"
    strict = Verifier(issuer=signer.url, audience=API, leeway=0)
    assert "expired" in str(await denial(strict, signer.headers(token)))


async def test_a_missing_scope_is_403_and_names_what_is_needed(signer, verifier):
    caller = await verifier.verify("GET", "/documents", signer.headers())
    caller.require("documents:read")
    with pytest.raises(AccessDenied) as caught:
        caller.require("documents:read comments:write")
    said = challenges(caught.value)["dpop"]
    assert (caught.value.status, said["error"]) == (403, "insufficient_scope")
    assert said["scope"] == "comments:write documents:read"


@pytest.mark.parametrize(("acr", "age"), [("pwd", 0), (None, 0), ("mfa", 700), ("mfa", None)])
async def test_a_weak_or_old_sign_in_gets_a_step_up_challenge(signer, verifier, acr, age):
    token = signer.token(acr=acr, auth_time=None if age is None else time.time() - age)
    caller = await verifier.verify("GET", "/documents", signer.headers(token))
    with pytest.raises(AccessDenied) as caught:
        caller.require(acr_values="mfa hardware", max_age=timedelta(minutes=10))
    said = challenges(caught.value)["dpop"]
    assert (caught.value.status, said["error"]) == (401, "insufficient_user_authentication")
    assert (said["acr_values"], said["max_age"]) == ("mfa hardware", "600")


@seeded
@given(
    part=st.sampled_from(["token", "token header", "proof", "proof header", "jwk"]),
    name=st.sampled_from(MEMBERS.split()),
    value=JSON,
)
async def test_a_member_of_any_shape_is_accepted_or_denied(signer, verifier, part, name, value):
    change = {"header": {name: value}} if "header" in part else {name: value}
    if part == "jwk":
        change = {"header": {"jwk": public_jwk(signer.dpop_key) | change}}
    of_token = part.startswith("token")
    headers = signer.headers(signer.token(**change)) if of_token else signer.headers(**change)
    assert await status_of(verifier, headers) in (200, 401)


@seeded
@given(token=st.text(st.characters()), proof=st.text(st.characters()))
async def test_any_text_in_the_headers_is_denied(signer, verifier, token, proof):
    assert await status_of(verifier, {"Authorization": f"DPoP {token}"}) in (400, 401)
    assert await status_of(verifier, {**signer.headers(), "DPoP": proof}) == 401


async def status_of(verifier, headers):
    try:
        await verifier.verify("GET", "/documents", headers)
    except AccessDenied as denied:
        return denied.status
    return 200


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"issuer": "http://id.example"}, "allow_http=True"),
        ({"audience": "documents"}, "public_url"),
        ({"leeway": -1}, "leeway"),
        ({"redis_url": "localhost"}, "redis_url"),
    ],
)
def test_a_bad_option_is_named(options, advice):
    with pytest.raises(ConfigError, match=advice):
        Verifier(**{"issuer": "https://id.example", "audience": API, **options})
