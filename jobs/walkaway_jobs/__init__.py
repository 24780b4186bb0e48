"""Exports from any paged API, and ready jobs. All of it is written on Walkaway's public API."""

from ._export.destination import Destination
from ._export.source import Cursor, LinkHeader, NextUrl, Offset, PageNumber, Source
from ._export.steps import export
from ._export.writing import Exported
from ._ready import app, export_documents

__all__ = [
    "Cursor",
    "Destination",
    "Exported",
    "LinkHeader",
    "NextUrl",
    "Offset",
    "PageNumber",
    "Source",
    "app",
    "export",
    "export_documents",
]
