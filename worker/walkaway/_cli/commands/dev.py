"""`walkaway dev`: the sandbox, for working on jobs by hand."""

from typing import TYPE_CHECKING, Annotated

import typer

from walkaway._base.errors import ConfigError, InvalidInput, Unavailable

if TYPE_CHECKING:
    from walkaway.testing import Sandbox

cli = typer.Typer()

_USER_TOKEN_LIFETIME = 3600


@cli.command()
def dev(
    token_lifetime: Annotated[int, typer.Option(min=1, help="Seconds a chained token lasts.")] = 60,
    max_refreshes: Annotated[int, typer.Option(min=0, help="Refresh cap of a delegation.")] = 100,
    documents: Annotated[int, typer.Option(min=0, help="Rows in the sample API.")] = 250,
    token: Annotated[
        str | None, typer.Option(metavar="USER", help="Only print an access token for this user.")
    ] = None,
    logout: Annotated[
        str | None, typer.Option(metavar="USER", help="Only end this user's sessions.")
    ] = None,
) -> None:
    """Run a local Redis, issuer and sample API until Ctrl-C, and write a .env for them."""
    import asyncio

    from walkaway.testing._dev import DevSandbox

    if token is not None and logout is not None:
        raise InvalidInput("Give --token or --logout, not both.")
    if "" in (token, logout):
        raise InvalidInput("Name the user, as in `walkaway dev --token alice`.")
    if token:
        _print_token(token)
    elif logout:
        asyncio.run(_log_out(logout))
    else:
        sandbox = DevSandbox(
            documents=documents, token_lifetime=token_lifetime, max_refreshes=max_refreshes
        )
        try:
            asyncio.run(_run(sandbox))
        except OSError as error:
            raise ConfigError(
                f"Cannot use {error.filename or 'this folder'}: {error.strerror}. "
                "Run `walkaway dev` in a folder that you can write to."
            ) from None


def _print_token(user: str) -> None:
    from walkaway.testing._dev import issuer_replica

    issuer = issuer_replica()
    session = issuer.start_session(user, acr="pwd")
    print(issuer.user_token(session, lifetime=_USER_TOKEN_LIFETIME))


async def _log_out(user: str) -> None:
    from walkaway.testing._dev import issuer_replica

    try:
        async with issuer_replica() as issuer:
            ended = await issuer.revoke(user=user)
    except Unavailable:
        raise Unavailable("The sandbox is not running. Start it with `walkaway dev`.") from None
    print(f"Logged {user} out. Delegations ended: {ended}.")


async def _run(sandbox: "Sandbox") -> None:
    import asyncio
    import signal

    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with sandbox:
        print(_welcome(sandbox), flush=True)
        await stop.wait()


def _about_dotenv(sandbox: "Sandbox") -> str:
    from walkaway.testing._dev import SETTINGS, offer_dotenv

    try:
        verdict = offer_dotenv(sandbox.env)
    except ConfigError as error:
        return f"Your .env was left alone. {error}\nThe sandbox's settings are in {SETTINGS}."
    return {
        "written": "Wrote .env. It holds a key: keep it out of version control.",
        "current": "Your .env already has these settings.",
        "foreign": (
            "There is a .env with other settings here, and it was left alone.\n"
            f"To use the sandbox, add the lines of {SETTINGS} to it, or run in each terminal:\n"
            f"  set -a; . {SETTINGS}; set +a"
        ),
    }[verdict]


def _welcome(sandbox: "Sandbox") -> str:
    from walkaway._base.redis_url import describe
    from walkaway.testing._dev import USER, read_state

    password = read_state().password.get_secret_value()
    return f"""\
Issuer      {sandbox.issuer_url}
Sample API  {sandbox.api_url}  (the resource "docs")
Redis       {describe(sandbox.redis_url)}

{_about_dotenv(sandbox)}

In another terminal, in this folder:
  walkaway worker MODULE:APP    run your jobs
  walkaway dev --token {USER}    print a user token, for any name
  walkaway login                sign in as {USER}, with the password {password}
  walkaway dev --logout {USER}   end that user's sessions, which stops their jobs

Ready. Ctrl-C stops the sandbox; its keys and jobs are kept for the next run."""
