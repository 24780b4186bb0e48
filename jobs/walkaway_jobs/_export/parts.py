"""The stored format of an unfinished export: a checkpoint in the job, and a part for each page.

No two attempts write under one name, and a part counts only once a checkpoint names it. The lease
fences checkpoints, so whatever a worker writes after losing its job is never read.
"""

import gzip
import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel, ConfigDict

from . import exact_json
from .destination import Files


class Checkpoint(BaseModel):
    """How far the reading is. The last one is also the result of its step."""

    model_config = ConfigDict(frozen=True)

    format: Literal[1] = 1
    export: str  # names the folders of its parts and of its file
    source: str  # a digest of what is being read
    writers: tuple[tuple[str, int], ...] = ()  # in order, each with its number of parts
    pages: int = 0
    rows: int = 0
    position: str | int | None = None  # of the next page
    finished: bool = False
    landmark: str | int | None = None  # an earlier position, to notice a circle
    last_page: str | None = None  # a digest of its rows
    restarts: int = 0
    failures: int = 0  # since the last page

    @property
    def folder(self) -> str:
        return f".parts/{self.export}"

    def parts(self) -> Iterator[str]:
        for writer, count in self.writers:
            for number in range(1, count + 1):
                yield self._part(writer, number)

    def last_part(self) -> str | None:
        return self._part(*self.writers[-1]) if self.writers else None

    def with_part(self, writer: str) -> tuple["Checkpoint", str]:
        """This checkpoint with one more part by `writer`, and that part's path."""
        counts = dict(self.writers)
        counts[writer] = counts.get(writer, 0) + 1
        longer = self.model_copy(update={"writers": tuple(counts.items())})
        return longer, self._part(writer, counts[writer])

    def _part(self, writer: str, number: int) -> str:
        return f"{self.folder}/{writer}-{number}.gz"


class PartLost(Exception):
    """A part is gone or damaged: it was cleaned away, or is on another worker's disk."""


@dataclass(frozen=True, slots=True)
class Part:
    columns: list[str] | None  # for a CSV: of this page and all before it, as they appeared
    lines: bytes  # JSON Lines


def write_part(files: Files, path: str, part: Part) -> None:
    header = json.dumps({"format": 1, "columns": part.columns}).encode()
    files.write(path, gzip.compress(b"%b\n%b" % (header, part.lines), compresslevel=1))


def read_part(files: Files, path: str) -> Part:
    """gzip's checksum finds what a power cut did, so parts need no fsync."""
    try:
        header, _, lines = gzip.decompress(files.read(path)).partition(b"\n")
        return Part(json.loads(header)["columns"], lines)
    except (FileNotFoundError, gzip.BadGzipFile, EOFError, zlib.error, json.JSONDecodeError):
        raise PartLost from None


def read_columns(files: Files, checkpoint: Checkpoint) -> list[str] | None:
    path = checkpoint.last_part()
    return [] if path is None else read_part(files, path).columns


def json_lines(items: list[object]) -> bytes:
    return exact_json.utf8("".join(f"{exact_json.dumps(item)}\n" for item in items))
