"""A stand-in for a model, so that the agent job can be tried with no provider."""

import json
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Any

from pydantic_ai import ModelMessage, ModelResponse, RetryPromptPart, ToolReturnPart
from pydantic_ai.models.function import AgentInfo, DeltaToolCall, DeltaToolCalls, FunctionModel

__all__: list[str] = []

_NOTICE = (
    "This is a scripted model: it does not read the prompt. Set WALKAWAY_MODEL for a real one."
)


def scripted_model(script: Sequence[tuple[str, Mapping[str, Any]]]) -> FunctionModel:
    """It makes only the calls that it was given: it may be all that stands before a real API."""

    async def respond(
        messages: list[ModelMessage], _: AgentInfo
    ) -> AsyncIterator[str | DeltaToolCalls]:
        turn = sum(isinstance(message, ModelResponse) for message in messages)
        if turn >= len(script):
            yield " ".join([_NOTICE, *_outcomes(messages)])
            return
        if turn == 0:
            yield _NOTICE
        name, arguments = script[turn]
        yield {0: DeltaToolCall(name, json.dumps(dict(arguments)), tool_call_id=f"call-{turn + 1}")}

    return FunctionModel(stream_function=respond, model_name="scripted")


def _outcomes(messages: list[ModelMessage]) -> list[str]:
    return [
        f"{part.tool_name}: {part.outcome if isinstance(part, ToolReturnPart) else 'invalid'}."
        for message in messages
        for part in message.parts
        if isinstance(part, ToolReturnPart | RetryPromptPart)
    ]
