"""The errors that any layer raises. A message says what happened and what to do next."""


class WalkawayError(Exception):
    """The base of every error that Walkaway raises."""


class ConfigError(WalkawayError):
    """A setting, key or file is missing or unusable."""


class InvalidInput(WalkawayError, ValueError):
    """An argument is of the wrong type, past a limit, or at odds with the job's state."""


class Unavailable(WalkawayError):
    """Redis or the authorization server cannot be reached. Trying again later may work."""


class DelegationRefused(WalkawayError):
    """The authorization server did not give this job the delegation that it needs."""
