"""`walkaway keys`: the three keys that a worker needs."""

import json
import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from walkaway._base.errors import ConfigError

cli = typer.Typer()


@cli.command()
def keys(
    folder: Annotated[Path, typer.Argument(help="Where to keep the keys.")] = Path(
        ".walkaway/keys"
    ),
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Make a client key, a DPoP key and a vault key. Keys that are there already are kept."""
    from walkaway._base.sealing import generate_vault_key, parse_vault_key
    from walkaway._base.text import read_text
    from walkaway._oauth.keys import SigningKey, load_signing_key

    client, dpop, vault = (folder / name for name in ("client.pem", "dpop.pem", "vault.key"))
    public = folder / "client.pub.json"
    if "," in str(folder):
        raise ConfigError("Choose a folder with no comma: WALKAWAY_DPOP_KEYS is split at commas.")
    fresh = {
        client: SigningKey.generate().private_pem(),
        dpop: SigningKey.generate().private_pem(),
        vault: generate_vault_key() + "\n",
    }
    created = [path for path, text in fresh.items() if _create(path, text)]

    jwk = load_signing_key(read_text(client, "the client key"), str(client)).public_jwk
    load_signing_key(read_text(dpop, "the DPoP key"), str(dpop))
    parse_vault_key(read_text(vault, "the vault key"), str(vault))
    if _create(public, json.dumps(jwk, indent=2) + "\n", mode=0o644):
        created.append(public)
    elif client in created:
        typer.echo(f"warning: {public} is of an earlier client key. Delete it.", err=True)

    settings = {"WALKAWAY_CLIENT_KEY": str(client), "WALKAWAY_DPOP_KEYS": str(dpop)}
    if as_json:
        report = {"public_jwk": jwk, "settings": settings, "vault_key_file": str(vault)}
        print(json.dumps({**report, "created": [str(path) for path in created]}))
        return
    for path in (*fresh, public):
        print(f"{'Made' if path in created else 'Kept'} {path}")
    print(f"\nRegister this public key for your client at the issuer:\n{json.dumps(jwk)}")
    print("\nAdd these settings to .env, or to the environment of your app and its workers:")
    for name, value in settings.items():
        print(f"{name}={shlex.quote(value)}")
    print("\nThe vault key is a secret, so it is not shown. This command adds it to .env:")
    print(rf"""printf '\nWALKAWAY_VAULT_KEYS=%s\n' "$(cat {shlex.quote(str(vault))})" >> .env""")


def _create(path: Path, text: str, mode: int = 0o600) -> bool:
    """Write a file unless there is one, and say whether it was written."""
    try:
        if not path.parent.is_dir():
            path.parent.mkdir(0o700, parents=True)
            (path.parent / ".gitignore").write_text("*\n")
        if os.path.lexists(path):
            return False
        path.touch(mode, exist_ok=False)
        path.write_text(text)
    except OSError as error:
        raise ConfigError(f"Cannot write {path}: {error.strerror}. Name another folder.") from None
    return True
