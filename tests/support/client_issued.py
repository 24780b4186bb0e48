"""Certificates and client-issued tokens, made with PyJWT from the proposal's text alone."""

import base64
import hashlib
import secrets
import time
from datetime import datetime

import jwt
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from tests.support.signer import sign


def certificate(key):
    name = x509.Name.from_rfc4514_string("CN=client")
    made = x509.CertificateBuilder(
        name, name, key.public_key(), 1, datetime(2018, 11, 6), datetime(2118, 11, 6)
    ).sign(key, hashes.SHA256())
    return base64.b64encode(made.public_bytes(serialization.Encoding.DER)).decode()


def x5t(certificate):
    digest = hashlib.sha256(base64.b64decode(certificate)).digest()
    return jwt.utils.base64url_encode(digest).decode()


def access_token(grant, key, certificate, header=None, **changes):
    claims = {"grant": grant, "iat": int(time.time()), "max_age": 30, "nonce": secrets.token_hex(8)}
    return sign(claims | changes, key, {"alg": "ES256", "x5c": [certificate], **(header or {})})


def private_pem(key):
    plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    return key.private_bytes(serialization.Encoding.PEM, *plain).decode()
