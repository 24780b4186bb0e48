"""What the demo shows: bars on a terminal, and plain lines anywhere else."""

import contextlib
import signal
import time
from collections.abc import Iterator
from typing import Any

from rich.console import Console, Group
from rich.live import Live
from rich.progress import BarColumn, Progress, TaskID, TextColumn
from rich.table import Table
from rich.text import Text

_LONG = 100  # a shorter task gets no lines of progress
_STATES = {"running": "cyan", "waiting": "magenta", "stopped": "yellow", "succeeded": "green"}


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """End as on Ctrl-C. rich's own SystemExit would tear through the event loop."""
        with contextlib.suppress(SystemExit):
            super().on_broken_pipe()
        signal.raise_signal(signal.SIGINT)


class Screen:
    def __init__(self) -> None:
        self._console = _Console(highlight=False, markup=False, emoji=False)
        self._started = time.monotonic()
        self._rows: dict[str, TaskID] = {}
        self._quarters: dict[str, int] = {}
        self._bars = Progress(
            TextColumn("  {task.description:<6}", style="bold"),
            BarColumn(bar_width=26),
            TextColumn("{task.fields[amount]:>12}"),
            TextColumn("{task.fields[refreshes]:>13}"),
            TextColumn("{task.fields[state]}"),
            console=self._console,
        )

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @contextlib.contextmanager
    def bars(self) -> Iterator[None]:
        live = Live(Group("", self._bars), console=self._console, refresh_per_second=8)
        with live if self._console.is_interactive else contextlib.nullcontext():
            yield

    def bar(self, who: str, done: int, total: int, unit: str, refreshes: int, state: str) -> None:
        amount, count = f"{done:,} {unit}", plural(refreshes, "refresh", "refreshes")
        shown = f"[{_STATES.get(state, 'default')}]{state}"
        fields: dict[str, Any] = {"amount": amount, "refreshes": count, "state": shown}
        if who not in self._rows:
            self._rows[who] = self._bars.add_task(who, total=total, **fields)
        self._bars.update(self._rows[who], completed=done, total=total, **fields)
        quarter, is_long = 4 * done // total, total >= _LONG
        if (
            not self._console.is_interactive
            and is_long
            and self._quarters.get(who, 0) < quarter < 4
        ):
            self._quarters[who] = quarter
            self.tell(who, f"[{'#' * (20 * done // total):.<20}] {amount}, {count}")

    def tell(self, who: str, text: str, style: str = "") -> None:
        """One moment of the story."""
        lead = Text.assemble((f"{self.seconds:5.1f}s  ", "dim"), (f"{who:<7}", "bold"))
        self._hanging(lead, Text(text, style))

    def verdict(self, holds: bool, claim: str) -> None:
        mark = Text("  ok     ", "green") if holds else Text("  FAILED ", "bold red")
        self._hanging(mark, Text(claim))

    def heading(self, text: str) -> None:
        self.line()
        self.line(text, "bold")

    def line(self, text: str = "", style: str = "") -> None:
        """Never wrapped, so that a path can be copied."""
        self._console.print(Text(text, style), soft_wrap=True)

    def _hanging(self, lead: Text, text: Text) -> None:
        if not self._console.is_terminal:
            self._console.print(lead + text, soft_wrap=True)
            return
        grid = Table.grid()
        grid.add_column(width=len(lead), no_wrap=True)
        grid.add_row(lead, text)
        self._console.print(grid)


def plural(count: int, one: str, several: str) -> str:
    return f"{count} {one if count == 1 else several}"
