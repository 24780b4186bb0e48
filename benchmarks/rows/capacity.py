"""What a job costs the queue's Redis, from enqueue to its end, by the server's own INFO.

Each turn runs 2,000 jobs through an empty Redis. Commands include those inside scripts.
"""

import time
from collections import Counter
from functools import partial

from benchmarks.figures import Figure, Plan
from benchmarks.queues import WALKAWAY
from benchmarks.servers import Store, new_site, new_store

_METERS = {
    "scripts": "scripts run",
    "commands": "commands",
    "traffic": "bytes sent and received",
    "cpu": "CPU, µs",
    "queued": "bytes held while queued",
    "stored": "bytes held once finished",
}


def run(plan: Plan) -> list[Figure]:
    count = plan.scaled(2000, least=100)
    with new_store() as store, new_site() as site:
        turn = partial(_turn, store, site.env | store.env, count)
        _turn(store, site.env | store.env, 10, "delegated")  # Redis allocates at a first use
        turns = plan.in_turns({job: partial(turn, job) for job in ("empty", "delegated")})
    return [
        Figure(f"Redis for one {job} job: {words}", [each[meter] / count for each in totals])
        for job, totals in turns.items()
        for meter, words in _METERS.items()
    ]


def _turn(store: Store, env: dict[str, str], count: int, job: str) -> Counter[str]:
    store.clear()
    before = store.meters()
    with WALKAWAY.producer(env, "fill", job, count):
        time.sleep(0.3)  # Redis updates its count of clients' buffers ten times a second
        queued = store.meters() - before
    with WALKAWAY.worker(env) as worker:
        worker.reach(count, lambda: WALKAWAY.settled(store, count), every=0.2)
    totals = store.meters() - before
    totals["queued"] = queued["stored"]
    totals["cpu"] *= 1_000_000
    return totals
