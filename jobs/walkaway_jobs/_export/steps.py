"""`export`, as a job's body calls it."""

import sys

from walkaway import Context, InvalidInput

from .destination import Destination, files_of
from .names import check_filename, is_csv, user_folder
from .reading import MOST_RESTARTS, Order, read
from .source import Source
from .writing import Exported, write


async def export(
    ctx: Context,
    source: Source,
    destination: Destination,
    filename: str,
    *,
    scope: str | None,
    resource: str | None = None,
    name: str = "export",
    attempts: int = 10,
) -> Exported:
    """Copy every row of `source` to ROOT/USER/EXPORT/`filename`. Call it in a job's body.

    It goes on from its last page after a crash or a resume. Raises StepFailed.

    Args:
        filename: Ends in .csv or .jsonl, and then .gz to compress. It may come from the user.
        scope: What the pages are read with, as in `ctx.step`. So is `resource`.
        name: Starts the names of its steps. Give each export in one job its own.
        attempts: How often one page is tried, and how often the file is.
    """
    if not isinstance(destination, Destination):
        raise InvalidInput(
            'Give `export` a Destination("folder or URL"), made from your configuration and never '
            "from a job's argument."
        )
    if not isinstance(attempts, int) or attempts < 1:
        raise InvalidInput("An export's `attempts` must be a whole number, 1 or more.")
    files = files_of(destination)
    order = Order(ctx.job_id, source, files, is_csv(check_filename(filename)), attempts)
    number, exported = 0, None
    while exported is None:
        number += 1
        again = "" if number == 1 else f"-{number}"
        pages = await ctx.step(
            f"{name}.read{again}", read, order, scope=scope, resource=resource, attempts=sys.maxsize
        )
        path = f"{user_folder(ctx.subject)}/{pages.export}/{filename}"
        last_chance = number > MOST_RESTARTS
        exported = await ctx.step(
            f"{name}.write{again}", write, files, pages, path, last_chance, attempts=attempts
        )
    return exported
