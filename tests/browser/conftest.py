import contextlib
import shutil

import pytest
from playwright.async_api import async_playwright, expect
from starlette.applications import Starlette
from starlette.routing import Mount

from tests.support.operated_jobs import PASSWORD, working_sandbox
from walkaway import App
from walkaway.dashboard import Dashboard
from walkaway.testing._serving import listen, server_thread, url_of

OFFLINE = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]

expect.set_options(timeout=30_000)


@pytest.fixture(scope="session")
async def site():
    async with working_sandbox() as sandbox:
        yield sandbox


@pytest.fixture(scope="session")
async def home(site):
    """The address of a dashboard that is mounted in another app, and shows users' data."""
    app = App(site.settings())
    dashboard = Dashboard(app, password=PASSWORD, show_data=True)
    with listen() as listener:
        outer = Starlette(routes=[Mount("/ops/jobs", dashboard)])
        async with server_thread() as thread, thread.serve({listener: outer}):
            await thread.call(app.__aenter__())
            yield f"{url_of(listener)}/ops/jobs/"
            await thread.call(app.__aexit__())


@pytest.fixture(scope="session")
async def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    assert path, "These tests need chromium on PATH."
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=path, args=OFFLINE)
        yield browser
        await browser.close()


@pytest.fixture
async def open_page(browser, home):
    """Signed-in pages. A script's error, a dialog, a CSP report or a request elsewhere fails."""
    trouble = []

    def note_report(message):
        if "Content Security Policy" in message.text or "Trusted" in message.text:
            trouble.append(message.text)

    async with contextlib.AsyncExitStack() as stack:

        async def open_page(**options):
            context = await stack.enter_async_context(await browser.new_context(**options))
            page = await context.new_page()
            page.on("console", note_report)
            page.on("pageerror", lambda error: trouble.append(error))
            page.on("dialog", lambda dialog: trouble.append(dialog))
            page.on("request", lambda sent: sent.url.startswith(home) or trouble.append(sent.url))
            await page.goto(home)
            await page.get_by_label("Password").fill(PASSWORD)
            await page.get_by_label("Password").press("Enter")
            await page.wait_for_url(home)
            return page

        yield open_page
    assert trouble == []


@pytest.fixture
async def page(open_page):
    return await open_page()
