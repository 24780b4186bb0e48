"""From enqueue to a job's first line on an idle worker: 100 jobs a turn, by `timing.pick_up`."""

from functools import partial

from benchmarks.figures import Figure, Plan, compared
from benchmarks.queues import QUEUES, Queue
from benchmarks.servers import Store, new_store
from benchmarks.timing import idle_worker, pick_up


def run(plan: Plan) -> list[Figure]:
    count = plan.scaled(100, least=10)
    with new_store() as store:
        queues = [queue for queue in QUEUES if plan.includes(queue.name)]
        turns = plan.in_turns({q.name: partial(_turn, q, store, count) for q in queues})
    return [compared("Enqueue to first line, ms", turns, float, must=2, aim=1)]


def _turn(queue: Queue, store: Store, count: int) -> float:
    with idle_worker(queue, store, store.env):
        return pick_up(queue, store.env, count)
