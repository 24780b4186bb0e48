"""The verdict, from the API's and the issuer's records. Each job has a subject of its own.

No worker can recall a request that has already left it, so each step of a run may be late with
one: when its worker was frozen, or at the moment when the job stops.
"""

from collections import Counter, defaultdict

from tests.chaos.jobs import SCOPE_OF_STEP, STAGE_OF_STEP


def judge(*, fates, states, api, issuer_record, lines, frozen_pids):
    """Each promise, with the subjects whose jobs broke it."""
    requests = defaultdict(list)
    for request in sorted(api.requests, key=lambda request: request.time):
        requests[request.subject].append(request)
    published = Counter(comment.subject for comment in api.comments if comment.body == "publish")
    revoked_at = {}
    for entry in issuer_record:
        if entry["event"] == "revoked":
            revoked_at.setdefault(entry["subject"], entry["time"])

    def is_lost(subject):
        if states[subject] == "succeeded":
            return published[subject] != 2
        return states[subject] != {"logout": "stopped", "cancel": "cancelled"}.get(fates[subject])

    def spoke_after_its_end(subject):
        late = (r for r in requests[subject] if r.time > revoked_at.get(subject, r.time))
        # A worker hears of a cancellation from Redis, which may be down just then.
        return fates[subject] != "cancel" and max(_by_step(late).values(), default=0) > 1

    return {
        "no job lost or stopped by a fault": [s for s in fates if is_lost(s)],
        "no recorded step run again": [s for s in fates if _repeats(requests[s], frozen_pids)],
        "no request beyond its step's scope": [
            r.subject for r in api.requests if r.scope != SCOPE_OF_STEP[r.query["step"]]
        ],
        "no request after a stop": [s for s in fates if spoke_after_its_end(s)],
        "no live handle left": [line.subject for line in lines if line.live],
    }


def _by_step(requests):
    return Counter((r.query["run"], r.query["step"], r.query["pid"]) for r in requests)


def _repeats(requests, frozen_pids):
    """A stage starts only once those before it are recorded, so the API can tell from the order."""
    reached, behind, results = 0, [], defaultdict(set)
    for request in requests:
        stage = STAGE_OF_STEP[request.query["step"]]
        if stage < reached:
            behind.append(request)
        reached = max(reached, stage)
        for position, result in enumerate(request.query["before"].split("+") if stage else ()):
            results[position].add(result)
    too_late = any(n > (pid in frozen_pids) for (*_, pid), n in _by_step(behind).items())
    return too_late or any(len(seen) > 1 for seen in results.values())
