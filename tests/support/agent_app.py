"""The ready agent job on an MCP server, for a worker process. WALKAWAY_MODEL names its model."""

from tests.support.harness import BOTH, READ, WRITE
from walkaway import App
from walkaway.agents import MCPTools
from walkaway_jobs.agent import agent_job


def register(app):
    notes = MCPTools(
        "/mcp", {"read_notes": READ, "write_note": WRITE}, requires_approval=["write_note"]
    )
    return agent_job(app, scopes=BOTH, toolsets=[notes])


app = App()
register(app)
