"""A model that follows a list of turns, and a job that runs an agent."""

import json

from pydantic_ai import ModelResponse, ToolReturnPart
from pydantic_ai.models.function import DeltaToolCall, FunctionModel

from tests.support.harness import BOTH, PATIENCE, until
from walkaway.agents import Durable, pending_approvals


class Script:
    """Each turn is a list of `(tool, arguments)`, or of `(tool, arguments, id)`. Then "done"."""

    def __init__(self, *turns):
        self.turns, self.requests = turns, []
        self.model = FunctionModel(stream_function=self._stream)

    async def _stream(self, messages, _info):
        self.requests.append(messages)
        turn = sum(isinstance(message, ModelResponse) for message in messages)
        if turn >= len(self.turns):
            yield "done"
            return
        for index, (tool, arguments, *given) in enumerate(self.turns[turn]):
            call_id = given[0] if given else f"c{turn}{index}"
            yield {index: DeltaToolCall(tool, json.dumps(arguments), tool_call_id=call_id)}

    @property
    def told(self):
        """What the tools had returned by the last request."""
        parts = [part for message in self.requests[-1] for part in message.parts]
        return [part.content for part in parts if isinstance(part, ToolReturnPart)]


def job_of(app, agent, *, scopes=BOTH, run=None, **options):
    @app.job(scopes=scopes, name="agent")
    async def job(ctx) -> str:
        durable = Durable(ctx, **options)
        return (await agent.run("go", capabilities=[durable], **(run or {}))).output

    return job


async def asked(job, count=1):
    async def pending():
        info = await job.info()
        assert not info.state.ended, info
        found = await pending_approvals(job)
        return found if len(found) == count else None

    return await until(pending, PATIENCE)


async def events_of(job, kind):
    return [event async for event in job.events(follow=False) if event.kind == kind]
