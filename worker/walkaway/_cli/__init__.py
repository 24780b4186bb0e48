"""The `walkaway` command."""
