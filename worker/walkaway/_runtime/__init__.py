"""App, Context, Step and Job, and the worker that runs them."""
