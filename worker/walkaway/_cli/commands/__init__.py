"""One module a command, or a family of commands. Each has a `typer.Typer` named `cli`.

All are imported for `--help`, so each imports what is heavy inside its functions.
"""
