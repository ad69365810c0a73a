import re

import pytest
from playwright.async_api import async_playwright, expect

from tests.support import needs
from tests.support.waiting import until

PATIENCE_MS = 60_000
expect.set_options(timeout=PATIENCE_MS)


class User:
    """Finds things as a person does, by their words, and notes all that the browser complains of."""

    def __init__(self, page):
        self.page, self.complaints, self.requests = page, [], []
        self.dialog = page.get_by_role("dialog")
        page.set_default_timeout(PATIENCE_MS)
        page.on("console", self._logged)
        page.on("pageerror", lambda error: self.complaints.append(error.stack))
        page.on("request", lambda request: self.requests.append(request.url))

    def _logged(self, message):
        if message.type in ("error", "warning"):
            self.complaints.append(f"{message.text} {message.location['url']}")

    def excuse(self, pattern):
        """The browser itself logs each request that fails, whatever the page makes of it."""
        self.complaints = [each for each in self.complaints if not re.search(pattern, each)]

    def part(self, name):
        return self.page.get_by_role("region", name=name, exact=True)

    def button(self, name, within=None):
        return (within or self.page).get_by_role("button", name=name, exact=True)

    def field(self, label, within=None):
        return (within or self.page).get_by_label(label, exact=True)

    async def press(self, name, within=None):
        await self.button(name, within).click()

    async def follow(self, name):
        await self.page.get_by_role("link", name=name, exact=True).first.click()

    async def fill(self, values, within=None):
        for label, value in values.items():
            field = self.field(label, within)
            if value is True:
                await field.check()
            elif await field.evaluate("(field) => field.tagName") == "SELECT":
                await field.select_option(label=value)
            else:
                await field.fill(value)

    async def answer(self, values, button):
        """Fills in the open dialog, sends it, and waits for it to close."""
        await self.fill(values, self.dialog)
        await self.press(button, self.dialog)
        await expect(self.dialog).to_have_count(0)

    async def sees(self, text, within=None):
        await expect((within or self.page).get_by_text(text).first).to_be_visible()

    async def sees_traces(self):
        """Ink in the newest tenth of the first plot."""
        await expect(self.page.locator(".ink").first).to_be_visible()
        inked = """(ink) => ink.getContext("2d").getImageData(0, 0, ink.width, ink.height).data
            .some((alpha, at) => at % 4 === 3 && alpha && (at >> 2) % ink.width > 0.9 * ink.width)"""
        await until(lambda: self.page.locator(".ink").first.evaluate(inked), 60, "traces are drawn")
        self.excuse("willReadFrequently")


@pytest.fixture
async def user():
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=needs.program("chromium"), args=["--disable-gpu", "--disable-quic"]
        )
        yield User(await browser.new_page(viewport={"width": 1280, "height": 800}))
        await browser.close()
