"""One module for each row of the report. Its docstring says exactly what is timed."""
