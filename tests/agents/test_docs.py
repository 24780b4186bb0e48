"""The code in docs/agents.md runs."""

import re

from tests.support.agent_models import Script, asked
from tests.support.harness import PATIENCE, ROOT


async def test_the_pages_agent_reads_asks_and_writes(app, start, shared_sandbox, user):
    page = (ROOT / "docs/agents.md").read_text()
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    script = Script([("list_documents", {"folder": "q3"})], [("post_comment", {"text": "Hi"})])
    names = {"__name__": "page", "app": app, "model": script.model}
    exec(code.replace("app = App()", "").replace('"openai:gpt-5"', "model"), names)

    job = await names["assist"].enqueue(await shared_sandbox.user_token(user), prompt="Go.")
    await asked(job)
    await names["review"](job)
    assert await job.result(PATIENCE) == "done"
    assert len(script.told[0]) == 100
    assert [c.body for c in shared_sandbox.comments if c.subject == user] == [{"text": "Hi"}]
