"""10,000 running jobs in one worker, on 60 s tokens, for five minutes after the last has started.

Each job is one step that makes a signed request every 10 to 30 s. --scale shrinks the jobs and
all of these times together, so requests and refreshes a second stay the same.

- A lease is lost if Redis, read each second, shows it run out, or if the worker logs its loss.
- The API counts the tokens that arrive expired.
- A request has waited if the job made it after a token's last usable moment, and before the
  event that records the next token.
- Memory is the worker's highest resident size, read each second, less its size when idle.
"""

import asyncio
import itertools
import time
from collections import Counter

from benchmarks.figures import Figure, Plan
from benchmarks.processes import Broken
from benchmarks.queues import QUEUE, WALKAWAY, in_state
from benchmarks.servers import Store, new_site, new_store
from walkaway import App, Job, JobState, Settings


def run(plan: Plan) -> list[Figure]:
    count, seconds = plan.scaled(10_000, least=10), plan.scaled(300, least=12)
    lifetime = plan.scaled(60, least=5)
    with new_store() as store, new_site(lifetime) as site:
        env = site.env | store.env
        with WALKAWAY.worker(env, slots=count) as worker:
            with WALKAWAY.producer(env, "fill", "delegated", 1):
                worker.reach(1, lambda: WALKAWAY.settled(store, 1))
            idle = peak = worker.memory()
            with WALKAWAY.producer(env, "fill", "long_running", count, lifetime * 1000 // 3):
                worker.reach(count, lambda: _in(store, "running", "failed", "stopped"), every=0.1)
            cpu, lapsed, lease_left = worker.cpu(), set[bytes](), []
            for _ in range(seconds):
                time.sleep(1)
                peak = max(peak, worker.memory())
                # A running job's score in the queue is the end of its lease.
                lapsed.update(store.redis.zrangebyscore(QUEUE, 0, 1000 * time.time()))
                for _, end in store.redis.zrange(QUEUE, 0, 0, withscores=True):
                    lease_left.append(end / 1000 - time.time())
            cpu = worker.cpu() - cpu
            site.finish()
            worker.reach(count + 1, lambda: _in(store, "succeeded", "failed", "stopped"), every=0.5)
            lost = max(len(lapsed), worker.log().count("job.lease_lost"))
        seen = site.api_counts()
        found, margins = asyncio.run(_read_records(store, lifetime))
    if not margins:
        raise Broken("No job refreshed its token.")
    what = f"{count:,} running jobs"
    return [
        Figure(
            f"{what}: worker memory, KiB a job", [(peak - idle) / count / 1024], must=64, aim=32
        ),
        Figure(f"{what}: jobs that did not succeed", [found["failed"]], must=0),
        Figure(f"{what}: leases lost", [lost], must=0),
        Figure(f"{what}: expired tokens sent", [seen["expired"]], must=0),
        Figure(f"{what}: requests that waited for a refresh", [found["waited"]], must=0),
        Figure(f"{what}: requests in {seconds} s and the ramps", [seen["signed"]]),
        Figure(f"{what}: refreshes of {lifetime} s tokens", [len(margins)]),
        Figure(f"{what}: seconds to spare at each refresh", margins),
        Figure(f"{what}: seconds left on the oldest lease", lease_left),
        Figure(f"{what}: worker CPU, % of a core", [100 * cpu / seconds]),
    ]


def _in(store: Store, *states: str) -> int:
    return sum(in_state(store, state) for state in states)


async def _read_records(store: Store, lifetime: int) -> tuple[Counter[str], list[float]]:
    found: Counter[str] = Counter()
    margins: list[float] = []
    unusable = min(5.0, lifetime / 10)  # the end of a token's life, in which it is not sent

    async def read(job: Job[list[float]]) -> None:
        tokens = [event async for event in job.events(follow=False) if event.kind == "token"]
        succeeded = (await job.info()).state is JobState.SUCCEEDED
        found["failed"] += not succeeded
        if len(tokens) > 1:
            asked_at = await job.result() if succeeded else []
            for old, new in itertools.pairwise(tokens):
                needed, came = old.data["expires_at"] - unusable, new.at.timestamp()
                margins.append(needed - came)
                found["waited"] += sum(needed <= moment < came for moment in asked_at)

    vault_keys = store.env["WALKAWAY_VAULT_KEYS"]
    async with App(Settings(_env_file=None, redis_url=store.url, vault_keys=vault_keys)) as app:
        await asyncio.gather(*[read(job) async for job in app.jobs()])
    return found, margins
