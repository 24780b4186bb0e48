"""The worker's CPU for a signed request through `step.http`, beside an unsigned one.

One job takes turns between a step with a scope and a step with none. Each makes 500 requests, ten
at a time, and reads the process's CPU clock before and after. A round is four such pairs, and a
first pair is left out.
"""

from benchmarks.figures import Figure, Plan
from benchmarks.processes import Broken
from benchmarks.queues import WALKAWAY
from benchmarks.servers import new_site, new_store


def run(plan: Plan) -> list[Figure]:
    blocks, size = 1 + 4 * plan.rounds, plan.scaled(500, least=20)
    with new_store() as store, new_site() as site:
        env = site.env | store.env
        with (
            WALKAWAY.producer(env, "fill", "request_cpu", 1, blocks, size) as producer,
            WALKAWAY.worker(env) as worker,
        ):
            worker.reach(blocks * size, lambda: site.api_counts()["unsigned"], every=0.5)
            [[_, *pairs]] = producer.results()
        if (counts := site.api_counts())["signed"] != counts["unsigned"]:
            raise Broken(f"The API saw unequal numbers of requests: {dict(counts)}.")
    signed, unsigned = ([1e6 * pair[side] for pair in pairs] for side in (0, 1))
    return [Figure("CPU for a signed request, µs", signed, {"unsigned": unsigned}, False, 1.3, 1.1)]
