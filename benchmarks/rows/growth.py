"""Ten times the steps in a job, and ten times the jobs in the queue.

A job of 1,000 or 10,000 empty steps reads the clock at its first and last lines, in a worker that
has run one already. A queue of 5,000 or 50,000 empty jobs is drained by `timing.drain`.
"""

from functools import partial

from benchmarks.figures import Figure, Plan
from benchmarks.queues import WALKAWAY
from benchmarks.servers import Store, new_store
from benchmarks.timing import drain


def run(plan: Plan) -> list[Figure]:
    steps, jobs = plan.scaled(1000, least=20), plan.scaled(5000, least=200)
    with new_store() as store:
        with WALKAWAY.worker(store.env):
            _steps(store, steps)
            by_steps = plan.in_turns(
                {f"{n:,} steps": partial(_steps, store, n) for n in (steps, 10 * steps)}
            )
        by_jobs = plan.in_turns(
            {f"{n:,} jobs": partial(_jobs, store, n) for n in (jobs, 10 * jobs)}
        )
    return [_figure(by_steps), _figure(by_jobs)]


def _figure(turns: dict[str, list[float]]) -> Figure:
    small, large = turns
    return Figure(f"Seconds for {large}", turns[large], {small: turns[small]}, must=12, aim=10)


def _steps(store: Store, count: int) -> float:
    with WALKAWAY.producer(store.env, "fill", "steps", 1, count) as producer:
        return float(producer.results()[0])


def _jobs(store: Store, count: int) -> float:
    return count / drain(WALKAWAY, store, {}, "empty", count).jobs_a_second
