"""The same jobs on each queue. A peer's module runs in that peer's own environment."""
