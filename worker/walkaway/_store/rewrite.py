"""Changes that only tests make to a stored job. Each returns False if the job moved on first."""

import time
from collections.abc import Sequence

from walkaway._delegation.records import Holding

from .connection import Argument, Connection
from .records import StepRecord
from .sealed import StoredJob

Command = tuple[Argument, ...]


async def end_wait(redis: Connection, job: StoredJob, name: str, until: float) -> bool:
    """Move a waiting job's recorded deadline from `until` to now, and queue the job.

    Cached tokens that would have expired by `until` go too. `job` must have been read with them.
    """
    box, steps = job.box, f"walkaway:steps:{job.id}"
    field = box.step_key(name)
    sealed = await redis.command("HGET", steps, field)
    if sealed is None:
        return False
    record = box.open(f"step {field}", sealed, StepRecord)
    moved = box.seal(f"step {field}", record.model_copy(update={"until": time.time()}))
    commands: list[Command] = [("HSET", steps, field, moved)]
    for index in range(len(job.delegations)):
        holding = job.holding(index)
        holding = holding.without(*(t for t in holding.tokens if t.usable_until <= until))
        commands.append(("HSET", _key(job), f"t{index}", box.seal_holding(index, holding)[1]))
    return await _rewrite(redis, job, "status", commands, wake=True)


async def replace_holding(
    redis: Connection, job: StoredJob, index: int, holding: Holding, also: Command
) -> bool:
    """Store `holding` as the next generation, and run `also` in the same instant.

    A worker that has the job finds at its next write that its own copy is old, and loads this.
    """
    holding = holding.changed(generation=holding.delegation.generation + 1)
    delegation, tokens = job.box.seal_holding(index, holding)
    generation = f"{holding.delegation.id}.{holding.delegation.generation}"
    fields = (f"g{index}", generation, f"d{index}", delegation, f"t{index}", tokens)
    return await _rewrite(redis, job, f"d{index}", [("HSET", _key(job), *fields), also], wake=False)


async def _rewrite(
    redis: Connection, job: StoredJob, guard: str, commands: Sequence[Command], *, wake: bool
) -> bool:
    words = [word for command in commands for word in (len(command), *command)]
    seen = job._required(guard)
    return bool(await redis.script("rewrite", job.id, guard, seen, "wake" if wake else "", *words))


def _key(job: StoredJob) -> str:
    return f"walkaway:job:{job.id}"
