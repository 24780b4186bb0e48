"""The second step: the parts become the file. It needs no token, so it spends no refresh."""

import contextlib
import gzip
import posixpath
import secrets
from collections.abc import Generator
from typing import IO

from pydantic import BaseModel, ConfigDict

from walkaway import Permanent, Step

from . import spreadsheet
from .destination import Files
from .names import is_csv, is_gzipped
from .parts import Checkpoint, PartLost, read_columns, read_part
from .reading import PARTS_LOST, log
from .thread import OwnThread


class Exported(BaseModel):
    """A finished export."""

    model_config = ConfigDict(frozen=True)

    rows: int
    size: int  # in bytes
    path: str  # under the destination's root
    location: str  # the absolute path, or the URL for fsspec


async def write(
    step: Step, files: Files, pages: Checkpoint, path: str, last_chance: bool
) -> Exported | None:
    """None if parts are lost, so that the pages must be read again."""
    with OwnThread() as thread:
        if step.cursor is None:
            try:
                size = await _publish(thread, files, pages, path)
            except PartLost:
                if last_chance:
                    raise Permanent(
                        f"The export cannot finish: {PARTS_LOST}. Enqueue it anew."
                    ) from None
                size = None
            # The lease fences this, so only the job's own worker goes on to remove the parts.
            await step.checkpoint({"format": 1, "size": size})
        await thread.run(_remove_parts, files, pages)
        location = await thread.run(files.locate, path)
    size = step.cursor["size"]
    if size is None:
        return None
    return Exported(rows=pages.rows, size=size, path=path, location=location)


async def _publish(thread: OwnThread, files: Files, pages: Checkpoint, path: str) -> int:
    """A worker that thaws late can only put the same rows there again, and all at once."""
    draft = f"{pages.folder}/{secrets.token_hex(6)}.draft"
    work = _draft(files, pages, draft, posixpath.basename(path))
    try:
        while (size := await thread.run(next, work)) is None:
            pass
    finally:
        thread.afterwards(work.close)
    await thread.run(files.make_folder, posixpath.dirname(path))
    await thread.run(files.move, draft, path)
    return size


def _draft(
    files: Files, pages: Checkpoint, draft: str, filename: str
) -> Generator[int | None, None, None]:
    """Yields None after each part, where a stop can take hold, and at last the file's size."""
    as_csv = is_csv(filename)
    columns = read_columns(files, pages) if as_csv else []
    if columns is None:  # the pages were read for JSON Lines, before a deploy renamed the file
        raise PartLost
    files.make_folder(pages.folder)
    with files.stream(draft) as file:
        with _gzip(file) if is_gzipped(filename) else contextlib.nullcontext(file) as output:
            if as_csv:
                output.write(spreadsheet.header(columns))
            for path in pages.parts():
                lines = read_part(files, path).lines
                output.write(spreadsheet.body(columns, lines) if as_csv else lines)
                yield None
        size = file.tell()
    yield size


def _gzip(file: IO[bytes]) -> gzip.GzipFile:
    return gzip.GzipFile(filename="", mode="wb", compresslevel=6, fileobj=file, mtime=0)


def _remove_parts(files: Files, pages: Checkpoint) -> None:
    try:
        files.remove_folder(pages.folder)
    except FileNotFoundError:
        pass
    except OSError as error:
        log.warning("Cannot remove %s, which is no longer needed: %s", pages.folder, error)
