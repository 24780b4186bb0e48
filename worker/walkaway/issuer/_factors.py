"""Checking a password or a one-time code, within a limit on wrong guesses."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from walkaway._base.addresses import guesser

from ._accounts import TOTP_PERIOD, password_matches, totp_step
from ._call import Call
from ._errors import Refusal
from ._redis import load_script
from ._store import RAISE

_COUNT = load_script("count_guess")
_FORGIVE = load_script("forgive_guess")
# Each hash takes 64 MiB and a core. A flood of logins must leave room for refreshes.
_HASHING = ThreadPoolExecutor(max_workers=2, thread_name_prefix="walkaway-argon2")


async def check_password(call: Call, user: str, password: str) -> bool:
    """A user who does not exist is counted, throttled and answered like any other."""
    counters = await _count_guess(call, "password", user)
    account, loop = call.core.accounts.users.get(user), asyncio.get_running_loop()
    if not await loop.run_in_executor(_HASHING, password_matches, account, password):
        return False
    await call.core.database.run(_FORGIVE, counters, [])
    return True


async def check_code(call: Call, user: str, secret: str, code: str) -> bool:
    """A code works once, and retires every earlier one (RFC 6238, 5.2)."""
    counters, database = await _count_guess(call, "otp", user), call.core.database
    step = totp_step(secret, code, call.now)
    latest = database.hashed_key("otp", secret)
    if step is None or not await database.write(RAISE, [latest], [step, 10 * TOTP_PERIOD]):
        return False
    await database.run(_FORGIVE, counters, [])
    return True


async def _count_guess(call: Call, factor: str, user: str) -> list[str]:
    """Each factor has its own counter, or knowing the password would reset the code's."""
    database, login = call.core.database, call.policy.document.login
    counters = [
        database.hashed_key(f"guesses:{factor}", user),
        database.hashed_key("guesses:address", guesser(call.address)),
    ]
    limits = [login.max_failures, login.max_failures_per_address, login.failure_window_seconds]
    if wait := await database.run(_COUNT, counters, limits):
        description = "Too many wrong attempts. Try again later."
        raise Refusal("slow_down", "throttled", description, status=429, retry_after=wait)
    return counters
