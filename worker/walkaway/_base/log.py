"""Named log events with fields, sent through the standard `logging` module."""

import json
import logging
import re
from collections.abc import Callable, Mapping

_PLAIN = re.compile(r"[\w.:/@+-]+", re.ASCII)


class LogEvent:
    """A record's `msg`. Plain handlers print it as `name key=value ...`, on one line."""

    __slots__ = ("fields", "name")

    def __init__(self, name: str, fields: Mapping[str, object]) -> None:
        self.name = name
        self.fields = fields

    def __str__(self) -> str:
        pairs = (f"{key}={quote(value)}" for key, value in self.fields.items() if value is not None)
        return " ".join((self.name, *pairs))


def quote(value: object) -> str:
    """Write a value so that it cannot end the line, fake a field or steer a terminal."""
    text = str(value)
    if _PLAIN.fullmatch(text):
        return text
    return json.dumps(text, ensure_ascii=not text.isprintable())


class EventLog:
    """Logs events. Each record also has `event` and the fields as attributes."""

    def __init__(self, name: str) -> None:
        self._logger = logging.getLogger(name)
        # They get every event, whatever the log's level: metrics are counted from them.
        self.observers: list[Callable[[str, Mapping[str, object]], None]] = []

    def info(self, event: str, /, **fields: object) -> None:
        self._write(logging.INFO, event, fields)

    def warning(self, event: str, /, **fields: object) -> None:
        self._write(logging.WARNING, event, fields)

    def error(self, event: str, /, **fields: object) -> None:
        self._write(logging.ERROR, event, fields)

    def _write(self, level: int, event: str, fields: Mapping[str, object]) -> None:
        for observer in self.observers:
            observer(event, fields)
        if self._logger.isEnabledFor(level):
            extra = {"event": event, **fields}
            self._logger.log(level, LogEvent(event, fields), extra=extra, stacklevel=3)


log = EventLog("walkaway")
