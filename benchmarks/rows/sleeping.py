"""100,000 delegated jobs, each asleep for four hours, with 5 s tokens that have all run out.

The worker's resident memory is read when a tenth of them sleep, and again when all do. Refreshes
are counted from the issuer's records. Pick-up, by `timing.pick_up`, takes turns with a second
worker on an empty Redis. It counts as no slower within 10%, and 0.1 KiB a job as no memory.
"""

import time
from dataclasses import replace
from functools import partial

from benchmarks.figures import OURS, Figure, Plan, compared
from benchmarks.processes import Broken
from benchmarks.queues import WALKAWAY, in_state
from benchmarks.servers import new_site, new_store
from benchmarks.timing import idle_worker, pick_up

_TOKEN_LIFETIME = 5


def run(plan: Plan) -> list[Figure]:
    count = plan.scaled(100_000, least=100)
    with new_store() as store, new_store() as empty, new_site(_TOKEN_LIFETIME) as site:
        env = site.env | store.env
        with idle_worker(WALKAWAY, store, env) as worker:
            before, memory = store.meters(), []
            for goal in (count // 10, count):
                with WALKAWAY.producer(env, "fill", "sleeper", goal - in_state(store, "waiting")):
                    worker.reach(goal, lambda: in_state(store, "waiting"), every=0.1)
                memory.append(worker.memory())
            stored = (store.meters() - before)["stored"]
            time.sleep(_TOKEN_LIFETIME + 1)
            with idle_worker(WALKAWAY, empty, empty.env):
                turn = partial(pick_up, WALKAWAY, count=plan.scaled(100, least=20))
                turns = {OURS: partial(turn, store.env), "none asleep": partial(turn, empty.env)}
                pickups = replace(plan, rounds=3 * plan.rounds).in_turns(turns)
        at_issuer, lines = site.store.meters()["stored"], site.live_lines()
        if not len(lines) == in_state(store, "waiting") == count:
            raise Broken(f"Not all {count} jobs still sleep with a live delegation.")
    growth = (memory[1] - memory[0]) / (count - count // 10)
    what = f"{count:,} sleeping jobs"
    return [
        Figure(f"{what}: Redis, KiB a job", [stored / count / 1024], must=8, aim=4),
        Figure(f"{what}: the issuer's Redis, KiB a job", [at_issuer / count / 1024]),
        Figure(f"{what}: worker memory, KiB a job", [growth / 1024], must=0.1),
        Figure(f"{what}: refreshes", [sum(line.refreshes_used for line in lines)], must=0),
        compared(f"{what}: enqueue to first line, ms", pickups, float, must=1.1),
    ]
