"""The live page in a headless browser."""

import shutil
from contextlib import asynccontextmanager

from playwright.async_api import async_playwright, expect

RED = "rgb(214, 31, 44)"

expect.set_options(timeout=30_000)


@asynccontextmanager
async def visit(address, program):
    """The page must raise no error, break no rule of its policy and ask no other server."""
    # Ubuntu has Chromium only as a snap, and its hosted runners come with Chrome.
    path = shutil.which("google-chrome") or program("chromium")
    complaints, asked = [], []
    async with async_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic"]
        browser = await playwright.chromium.launch(executable_path=path, args=flags)
        page = await browser.new_page(viewport={"width": 1440, "height": 900})
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("console", lambda said: "Policy" in said.text and complaints.append(said.text))
        page.on("request", lambda request: asked.append(request.url))
        await page.goto(f"http://{address}/")
        yield page
        await browser.close()
    assert not complaints
    assert all(url.startswith(f"http://{address}/") for url in asked)


def link_on_map(page, link):
    return page.locator(f'#map [data-look][data-link="{link}"]')
