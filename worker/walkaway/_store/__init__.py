"""Sealed records, leases and Lua: the only place that knows the worker's Redis keys."""
