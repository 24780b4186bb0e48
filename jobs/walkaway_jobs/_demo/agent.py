"""An agent reads for its user, and waits for her approval before it writes."""

import asyncio
import os
import time

from walkaway import Job, JobFunction, JobInfo, JobState
from walkaway.agents import Approval, pending_approvals

from .stage import ENDED, POLL, TOKEN_LIFETIME, Claim, Stage

_STEPS = 6  # with the scripted model
_ABSENCE = 2 * TOKEN_LIFETIME + 1


async def waits_for_approval(stage: Stage, who: str, agent: JobFunction[..., str]) -> list[Claim]:
    model = os.environ.get("WALKAWAY_MODEL", "").strip()
    token = await stage.sandbox.user_token(who)
    job = stage.jobs[who] = await agent.enqueue(token, prompt="Check folder q3, then comment.")
    about = model or "a scripted model (WALKAWAY_MODEL is unset)"
    stage.screen.tell(who, f"starts an AI agent on {about}")
    info, asked = await _follow(stage, who, job, answered=set())
    if asked is None:
        stage.screen.tell(who, f"her agent {info.state} without asking. {info.error or ''}")
        # A real model is free to write nothing.
        done = bool(model) and info.state is JobState.SUCCEEDED and not _comments(stage, who)
        return [Claim(f"{who}: her agent finished, and wrote nothing unasked", done)]
    stage.screen.tell(who, f"her agent asks to call {asked.tool}, and waits", "magenta")
    await asyncio.sleep(_ABSENCE)
    idle = (await job.info()).refreshes == info.refreshes and not _comments(stage, who)
    expired = all(request.exp and request.exp < time.time() for request in stage.served(who))
    stage.screen.tell(who, f"comes back after {_ABSENCE} s and approves {asked.arguments!a}")
    answered: set[str] = set()
    while asked is not None:
        await job.signal(asked.name, not answered)  # a real model may ask again, and is told no
        answered.add(asked.name)
        info, asked = await _follow(stage, who, job, answered)
    if finished := info.state is JobState.SUCCEEDED:
        stage.screen.tell(who, "finished: her agent has posted its comment", "green")
    else:
        stage.unexpected(who, info)
    steps = stage.worker.events("step.finished", job.id)
    scopes = [event["scope"] for event in steps if event["step"].endswith("/model")]
    return [
        Claim(f"{who}: the agent waited past its token's life, at no refresh", idle and expired),
        Claim(
            f"{who}: it wrote once, after her approval; model steps had no token",
            finished and _comments(stage, who) == 1 and set(scopes) == {None},
        ),
    ]


async def _follow(
    stage: Stage, who: str, job: Job[str], answered: set[str]
) -> tuple[JobInfo, Approval | None]:
    """Keep the bar up to date, until the job has ended or waits for a new approval."""
    while True:
        stage.worker.check_alive()
        info = await job.info()
        total = info.steps if info.state is JobState.SUCCEEDED else max(_STEPS, info.steps + 1)
        refreshes = len(stage.refreshes(who))
        stage.screen.bar(who, info.steps, total, "steps", refreshes, info.state)
        if info.state in ENDED:
            return info, None
        if info.state is JobState.WAITING:
            for approval in await pending_approvals(job):
                if approval.name not in answered:
                    return info, approval
        await asyncio.sleep(POLL)


def _comments(stage: Stage, who: str) -> int:
    return sum(comment.subject == who for comment in stage.sandbox.comments)
