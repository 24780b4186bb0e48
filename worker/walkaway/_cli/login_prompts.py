"""Questions for the user: at the terminal, or one answer a line from a pipe."""

import contextlib
import getpass
import signal
import sys
import threading
from collections.abc import Iterator

from walkaway._base.errors import InvalidInput


def is_interactive() -> bool:
    return sys.stdin is not None and sys.stdin.isatty()


def ask(label: str, *, secret: bool = False) -> str:
    """An answer that is not empty. The question goes to standard error, which `--json` leaves."""
    while True:
        try:
            with _interruptible():
                answer = _read(label, secret)
        except (EOFError, UnicodeError):
            answer = None
        if answer and answer.strip():
            return answer if secret else answer.strip()
        if answer is None or not is_interactive():
            raise InvalidInput(
                f"No {label.lower()} was given. Type it at a terminal, or pipe it in as a line of "
                "UTF-8."
            )


def ask_new_password() -> str:
    password = ask("Password", secret=True)
    if is_interactive() and ask("Password again", secret=True) != password:
        raise InvalidInput("The two passwords differ. Nothing was changed; try again.")
    return password


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """asyncio turns the first Ctrl-C into a cancellation, which a blocking prompt never sees."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _read(label: str, secret: bool) -> str | None:
    if secret and is_interactive():
        return getpass.getpass(f"{label}: ")
    print(f"{label}: ", end="" if is_interactive() else "\n", file=sys.stderr, flush=True)
    line = sys.stdin.readline() if sys.stdin else ""
    line.encode()  # stdin hides bytes that are not UTF-8 as surrogates
    return line.lstrip("\ufeff").rstrip("\r\n") if line else None
