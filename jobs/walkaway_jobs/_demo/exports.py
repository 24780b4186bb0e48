"""Four users export the same table. Each story returns what it claims, with the verdict."""

import asyncio
import base64
import csv
import json
import operator
import shutil
import time
from pathlib import Path

from walkaway import JobInfo, JobState, StopCause

from .screen import plural
from .stage import POLL, ROWS, Claim, Stage, rows_of

CAP = 2
_USER_TOKEN_LIFETIME = 5


async def walks_away(stage: Stage, who: str) -> list[Claim]:
    token = await stage.sandbox.user_token(who, lifetime=_USER_TOKEN_LIFETIME)
    stage.jobs[who] = await stage.export.enqueue(token, folder=who)
    stage.screen.tell(who, f"starts an export and leaves; her token has {_USER_TOKEN_LIFETIME} s")
    narrator = asyncio.create_task(_narrate(stage, who, _expiry(token)))
    try:
        info = await stage.follow(who)
    finally:
        narrator.cancel()
    whole = await _collect(stage, who, info)
    pages = [request for request in stage.served(who) if request.method == "GET"]
    last = max((request.time for request in pages), default=0.0)
    outlived = len({request.exp for request in pages if request.exp and request.exp < last})
    beyond = last - _expiry(token)
    return [
        Claim(f"{who}: the CSV has all {ROWS:,} rows, in order, and one comment says so", whole),
        Claim(
            f"{who}: the export outlived her token by {beyond:.0f} s, and "
            f"{plural(outlived, 'chained token', 'chained tokens')}",
            beyond > 0 and outlived >= 3,
        ),
    ]


async def reaches_the_cap(stage: Stage, who: str) -> list[Claim]:
    await stage.sandbox.set_policy(who, max_refreshes=CAP)
    await _start(stage, who, f"starts an export; policy allows him {CAP} refreshes")
    clean = await _stops(stage, who, StopCause.REFRESH_CAP, "refresh_cap")
    exact = len(stage.refreshes(who)) == CAP
    return [Claim(f"{who}: stopped cleanly at the cap of {CAP} refreshes", clean and exact)]


async def logs_out_and_resumes(stage: Stage, who: str) -> list[Claim]:
    await _start(stage, who, "starts an export")
    await stage.follow(who, until_rows=ROWS // 10)
    await stage.sandbox.end_session(who)
    stage.screen.tell(who, "logs out; the token in use lasts, but will not be replaced")
    clean = await _stops(stage, who, StopCause.ENDED_BY_SERVER, "session_ended")
    claims = [Claim(f"{who}: stopped cleanly after her logout", clean)]
    if not clean:
        return claims
    kept, earlier = rows_of(await stage.jobs[who].info()), len(stage.served(who))
    await asyncio.sleep(1.5)  # long enough to see the bar stand still
    quiet = len(stage.served(who)) <= earlier + 1  # a request may have been on its way
    await stage.jobs[who].resume(await stage.sandbox.user_token(who))
    stage.screen.tell(who, f"signs in again and resumes, from row {kept + 1:,}")
    whole = await _collect(stage, who, await stage.follow(who))
    later = [r for r in stage.served(who)[earlier:] if r.method == "GET"]
    went_on = min((int(r.query.get("cursor", 0)) for r in later), default=0) >= kept > 0
    text = f"{who}: resumed after row {kept:,}, and no row is lost or repeated"
    return [*claims, Claim(text, quiet and whole and went_on)]


async def meets_a_policy_change(stage: Stage, who: str) -> list[Claim]:
    await _start(stage, who, "starts an export")
    await stage.follow(who, until_rows=ROWS * 45 // 100)
    await stage.sandbox.set_policy(who, handles=False)
    stage.screen.tell(who, "an administrator changes the policy: no more handles for him")
    clean = await _stops(stage, who, StopCause.ENDED_BY_SERVER, "handles_not_allowed")
    return [Claim(f"{who}: stopped cleanly after the policy change", clean)]


def has_every_row(path: Path, folder: str) -> bool:
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = csv.reader(file)
        pick = operator.itemgetter(*map(next(rows).index, ("id", "folder")))
        found = list(map(pick, rows))
    return found == [(str(number), folder) for number in range(1, ROWS + 1)]


async def _start(stage: Stage, who: str, text: str) -> None:
    stage.jobs[who] = await stage.export.enqueue(await stage.sandbox.user_token(who), folder=who)
    stage.screen.tell(who, text)


async def _narrate(stage: Stage, who: str, user_token_ends: float) -> None:
    told, expired = 0, False
    while True:
        if not expired and time.time() > user_token_ends:
            expired = True
            stage.screen.tell(who, "her own token has expired; the export goes on")
        for event in stage.refreshes(who)[told:]:
            told += 1
            counts = (f"{key}={event[key]}" for key in ("refreshes_used", "refreshes_remaining"))
            stage.screen.tell(who, f"log: token.refreshed {' '.join(counts)}", "dim")
        await asyncio.sleep(POLL)


async def _stops(stage: Stage, who: str, cause: StopCause, issuers_reason: str) -> bool:
    """Whether it stopped for that cause, which the issuer confirms, and left nothing half done."""
    info = await stage.follow(who)
    if info.stop is None:
        stage.unexpected(who, info)
        return False
    await stage.worker.logged("job.stopped", info.id)
    stage.screen.tell(who, f"stopped at row {rows_of(info):,}: {info.stop.cause}", "yellow")
    reasons = [event["reason"] for event in stage.audit("request.refused", who)]
    return (
        info.stop.cause is cause
        and issuers_reason in reasons
        and not list(stage.root.glob(f"{who}-*/*/*"))
        and not any(comment.subject == who for comment in stage.sandbox.comments)
    )


async def _collect(stage: Stage, who: str, info: JobInfo) -> bool:
    """Whether it finished with every row and one comment. Moves its file to the user's folder."""
    if info.state is not JobState.SUCCEEDED:
        stage.unexpected(who, info)
        return False
    exported, target = await stage.jobs[who].result(), stage.output / f"{who}.csv"
    stage.screen.tell(who, f"finished: {exported.rows:,} rows, and a comment posted", "green")
    await asyncio.to_thread(shutil.move, exported.location, target)
    comments = [comment.body for comment in stage.sandbox.comments if comment.subject == who]
    said_once = [body["file"] for body in comments] == [exported.path]
    return said_once and await asyncio.to_thread(has_every_row, target, who)


def _expiry(token: str) -> float:
    return float(json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"])
