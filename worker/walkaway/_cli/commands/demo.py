"""`walkaway demo`."""

from pathlib import Path
from typing import Annotated

import typer

cli = typer.Typer()


@cli.command()
def demo(
    output: Annotated[
        Path, typer.Option(metavar="FOLDER", help="Where its CSV files and the worker's log go.")
    ] = Path("walkaway-demo"),
) -> None:
    """Watch jobs outlive their tokens, stop cleanly and resume. It needs no set-up."""
    from walkaway_jobs._demo.main import run

    raise typer.Exit(run(output))
