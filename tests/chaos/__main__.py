"""Drive jobs through three real workers and a seeded series of faults: `make chaos`."""

import argparse
import asyncio
import contextlib
import logging
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.chaos import jobs
from tests.chaos.judge import judge
from tests.chaos.stage import Stage
from tests.support.harness import settings_from, until
from walkaway import App, Unavailable

FAULTS = {
    "kill": 3,
    "freeze": 3,
    "terminate": 2,
    "restart_redis": 1,
    "issuer_down": 1,
    "drop_replies": 4,
}
BETWEEN_FAULTS = 0.5
TO_SETTLE = 120


class Chaos:
    def __init__(self, stage, app, options):
        self._stage, self._options = stage, options
        self._report = jobs.register(app)
        self.jobs, self.fates, self.faults = {}, {}, Counter()
        self._random = random.Random(options.seed)
        deck = [name for name, weight in FAULTS.items() for _ in range(weight)]
        self._plan = (deck * options.faults)[: options.faults]
        self._random.shuffle(self._plan)

    async def run(self):
        """Users arrive in step with the faults, so that every fault meets running jobs."""
        stage, draw, options = self._stage, self._random, self._options
        async with asyncio.TaskGroup() as tasks:
            for number, fault in enumerate(self._plan):
                due = options.jobs * (number + 1) // options.faults
                users = [self._draw_user(n) for n in range(len(self.fates), due)]
                async with stage.servers_up:
                    await asyncio.gather(*(self._arrive(tasks, *user) for user in users))
                await asyncio.sleep(draw.uniform(0, 2 * BETWEEN_FAULTS))
                on_worker = fault in ("kill", "freeze", "terminate")
                target = draw.choice(stage.workers) if on_worker else stage.issuer
                await target.busy.acquire()
                tasks.create_task(self._strike(fault, target, draw.uniform(0, 2)))

    def _draw_user(self, number):
        draw, subject = self._random, f"user-{number}"
        [self.fates[subject]] = draw.choices(["finish", "logout", "cancel"], [90, 7, 3])
        return subject, draw.randint(2, 12), draw.uniform(0, 3), draw.uniform(0, 5)

    async def _arrive(self, tasks, subject, pages, pause, leaves_after):
        admin = self._stage.admin
        token = admin.user_token(admin.start_session(subject))
        enqueue = self._report.options(job_id=subject).enqueue
        self.jobs[subject] = await persist(lambda: enqueue(token, pages, pause))
        if self.fates[subject] != "finish":
            tasks.create_task(self._leave(subject, leaves_after))

    async def _leave(self, subject, seconds):
        await asyncio.sleep(seconds)
        async with self._stage.servers_up:
            if self.fates[subject] == "logout":
                await persist(lambda: self._stage.admin.revoke(user=subject))
            else:
                await persist(self.jobs[subject].cancel)

    async def _strike(self, fault, target, seconds):
        try:
            await getattr(self._stage, fault)(target, seconds)
            self.faults[fault] += 1
        finally:
            target.busy.release()


async def persist(call):
    """As a user would who is told to try again."""
    for _ in range(100):
        with contextlib.suppress(Unavailable):
            return await call()
        await asyncio.sleep(0.3)
    return await call()


async def settle(stage, chaos):
    """Give the jobs time to end and their handles time to be revoked. Returns their states."""
    states = {}

    async def settled():
        for subject, job in chaos.jobs.items():
            if subject not in states or not states[subject].ended:
                states[subject] = (await persist(job.info)).state
        await asyncio.sleep(0.5)
        return all(s.ended for s in states.values()) and not await persist(stage.admin.lines)

    with contextlib.suppress(TimeoutError):
        await until(settled, TO_SETTLE)
    return states


async def main(options, folder):
    started = time.monotonic()
    async with Stage(folder, options.without).set_up() as stage:
        app = App(settings_from(stage.env))
        chaos = Chaos(stage, app, options)
        async with app:
            await chaos.run()
            states = await settle(stage, chaos)
        lines, record = await stage.admin.lines(live=False), stage.issuer_record()
    verdict = judge(
        fates=chaos.fates,
        states=states,
        api=stage.api,
        issuer_record=record,
        lines=lines,
        frozen_pids=stage.frozen_pids,
    )
    dropped = sum(entry["event"] == "dropped" for entry in record)
    print(f"seed {options.seed}, {time.monotonic() - started:.0f} s")
    print(f"{len(states)} jobs: {summary(Counter(states.values()))}")
    print(f"{chaos.faults.total()} faults: {summary(chaos.faults)}")
    print(
        f"{len(stage.api.requests)} API requests, {sum(line.refreshes_used for line in lines)} "
        f"refreshes, {dropped} token replies dropped after their commit"
    )
    for promise, broken_by in verdict.items():
        print(f"{'BROKEN' if broken_by else 'held':>6}  {promise}", end="")
        print(f": {len(broken_by)} ({', '.join(broken_by[:5])})" if broken_by else "")
    return not any(verdict.values())


def summary(counts):
    return ", ".join(f"{count} {name}" for name, count in sorted(counts.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=1000)
    parser.add_argument("--faults", type=int, default=210)
    parser.add_argument("--without", choices=["fencing", "intent"], help="should make it fail")
    logging.disable()
    folder = Path(tempfile.mkdtemp(prefix="walkaway-chaos-"))
    if not asyncio.run(main(parser.parse_args(), folder)):
        sys.exit(f"The logs are in {folder}.")
    shutil.rmtree(folder)
