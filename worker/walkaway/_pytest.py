"""The pytest plugin. pytest loads it wherever Walkaway is installed, so it imports little.

It is outside `walkaway.testing`, which needs an extra.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from walkaway.testing import Sandbox

_MARKER = "walkaway_sandbox"


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", f"{_MARKER}(**options): the options of this test's Sandbox")


@pytest.fixture
def walkaway_sandbox(request: pytest.FixtureRequest) -> Iterator["Sandbox"]:
    """A new walkaway.testing.Sandbox, with its WALKAWAY_* variables set for the test.

    Give it options with `@pytest.mark.walkaway_sandbox(token_lifetime=2)`.
    """
    import asyncio

    sandbox = _sandbox(request)
    # A loop of its own, which is never the current one: the fixture then needs no async plugin,
    # and suits any. The sandbox's servers run in a thread, and answer every loop.
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        runner.run(sandbox.__aenter__())
        try:
            with pytest.MonkeyPatch.context() as patch:
                for name, value in sandbox.env.items():
                    patch.setenv(name, value)
                yield sandbox
        finally:
            runner.run(sandbox.__aexit__())


def _sandbox(request: pytest.FixtureRequest) -> "Sandbox":
    """A test's own options outrank those of its class and module."""
    from walkaway._base.errors import WalkawayError

    options: dict[str, Any] = {}
    for marker in request.node.iter_markers(_MARKER):
        if marker.args:
            pytest.fail(f"Name each option: {_MARKER}(documents=40).", pytrace=False)
        options = {**marker.kwargs, **options}
    try:
        from walkaway.testing import Sandbox

        return Sandbox(**options)
    except WalkawayError as error:
        message = str(error)
    pytest.fail(message, pytrace=False)
