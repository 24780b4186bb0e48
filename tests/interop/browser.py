"""A user who signs in and out on `oidc-provider`'s own pages."""

import re
import secrets

import httpx

from tests.support.draft_rules import digest


class Browser:
    def __init__(self, provider):
        self._http = httpx.Client(base_url=provider, follow_redirects=True, trust_env=False)
        self._client = {"client_id": "webapp", "redirect_uri": f"{provider}/webapp"}

    def sign_in(self, name):
        """The authorization code flow. Returns the access token that the web app gets."""
        verifier = secrets.token_urlsafe(32)
        request = {
            "response_type": "code",
            "scope": "openid documents:read comments:write",
            "code_challenge": digest(verifier),
            "code_challenge_method": "S256",
        }
        login = self._http.get("/auth", params=self._client | request)
        consent = self._submit(login, login=name, password="any")
        code = self._submit(consent).url.params["code"]
        grant = {"grant_type": "authorization_code", "code": code, "code_verifier": verifier}
        reply = self._http.post("/token", data=self._client | grant)
        return reply.raise_for_status().json()["access_token"]

    def sign_out(self):
        self._submit(self._http.get("/session/end"), logout="yes").raise_for_status()

    def _submit(self, page, **typed):
        action = re.search(r'<form[^>]* action="([^"]+)"', page.raise_for_status().text)[1]
        hidden = dict(re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', page.text))
        return self._http.post(action, data=hidden | typed)
