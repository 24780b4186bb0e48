"""A web page of jobs, for whoever is on call. `Dashboard` is an ASGI app."""
