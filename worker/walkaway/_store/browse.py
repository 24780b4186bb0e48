"""Lists and counts for people: each call costs the same however many jobs are stored."""

from .jobs import Jobs
from .records import JobState
from .sealed import StoredJob, digest


async def browse(
    jobs: Jobs, subject: str | None, state: JobState | None, before: int | None, count: int
) -> tuple[list[StoredJob], int | None]:
    """Jobs, newest first, and the next page's `before`. A page can be short and not the last."""
    last, *rows = await jobs.redis.script(
        "browse", _user(subject), state or "", before or "", count
    )
    return [StoredJob(jobs.vault, job_id.decode(), pairs) for job_id, pairs in rows], last or None


async def count_states(jobs: Jobs, subject: str | None) -> dict[JobState, int] | None:
    """None for a user who has too many jobs to count."""
    counts = await jobs.redis.script("count_states", _user(subject), *(s.value for s in JobState))
    return dict(zip(JobState, counts, strict=True)) if counts else None


def _user(subject: str | None) -> str:
    return "" if subject is None else digest(subject)
