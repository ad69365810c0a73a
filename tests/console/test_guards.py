"""Mistakes, odd text and limited rights."""

import re

from playwright.async_api import expect

from gateway.access.tokens import Holder, Tokens
from tests.support.bench import running

STUDY = """
[[device]]
name = "chest-1"
kind = "wedaq"
emulate = true
subject = "s01"

[[device]]
name = "stim-1"
kind = "penn-stimulator"
emulate = true
subject = "s01"
limits = { electrode = "macro", area_cm2 = 0.06, max_amplitude_ua = 400 }

[[feature]]
name = "wave"
detector = "level"
source = "chest-1/exg"
"""
MARKUP = "<img src=x onerror=alert(1)>"


async def is_at_fault(user, label, words):
    await expect(user.field(label)).to_have_attribute("aria-invalid", "true")
    await expect(user.field(label)).to_have_accessible_description(words)


async def test_mistakes_are_shown_at_their_field_and_text_stays_text(tmp_path, user):
    async with running(tmp_path, STUDY) as bench:
        await bench.online()
        await bench.call("PUT", "/subjects/s01", {"name": "s01", "label": MARKUP})
        await bench.patch("/devices/chest-1/config", {"channels": {"1": {"label": MARKUP}}})
        await user.page.goto(bench.url)
        await expect(user.part("Subject s01").get_by_text(MARKUP)).to_have_count(2)
        assert await user.page.locator("main img").count() == 0

        await user.follow("chest-1")
        await user.follow("Settings")
        await user.fill({"Latency (µs)": "7", "Gain of all": "8"})
        await user.press("Apply")
        await is_at_fault(user, "Latency (µs)", re.compile("500"))
        await expect(user.field("Latency (µs)")).to_be_focused()
        await expect(user.field("Gain of channel 16").locator("option:checked")).to_have_text("8")

        await user.follow("Loops")
        await user.press("New rule")
        await user.fill({"Feature": "wave", "Threshold (µV)": "1,5", "Output": "stim-1 on s01"})
        await user.fill({"Amplitude (µA)": "635", "Width (µs)": "200"})
        await user.sees("Beyond limits")
        await is_at_fault(user, "Amplitude (µA)", re.compile("over max_amplitude_ua = 400"))
        await user.fill({"Amplitude (µA)": "127"})
        await user.sees("25.4 nC")
        await user.sees("Within limits")
        await user.press("Save rule")
        await is_at_fault(user, "Threshold (µV)", re.compile("Must be a number"))
        await user.fill({"Threshold (µV)": "-1.5"})
        await user.press("Save rule")
        await user.sees("When wave rises above −1.5, fire stim-1: 127 µA × 200 µs.")
        assert (await bench.get("/rules/rule-1"))["when"] == {"feature": "wave", "above": -1.5}

        # Neither an open dialog nor a focused field stands between the user and the stop.
        await user.press("Limits…")
        await user.press("Stop all")
        await user.sees("Stopped and disarmed: stim-1")
        await user.field("Area (cm²)").focus()
        async with user.page.expect_response("**/api/v1/stop") as stopped:
            await user.page.keyboard.press("Escape")
        assert (await stopped.value).ok

        user.excuse("status of 422")
        assert user.complaints == []
        await user.page.close()


async def test_a_viewer_signs_in_and_can_watch_download_and_stop(tmp_path, user):
    async with running(tmp_path, STUDY) as bench:
        await bench.online()
        recording = await bench.record()
        await bench.more_samples("chest-1", 100)
        token = Tokens(bench.data_dir).add(Holder(name="guest"))

        await user.page.goto(bench.url)
        await user.fill({"Token": "not-the-token"})
        await user.press("Sign in")
        await is_at_fault(user, "Token", "The gateway does not know this token")
        await user.fill({"Token": token})
        await user.page.keyboard.press("Enter")
        await user.sees_traces()
        await expect(user.button("End recording")).to_be_disabled()
        await user.follow("Loops")
        await expect(user.button("Arm…")).to_be_disabled()
        await user.press("Stop all")
        await user.sees("Stopped and disarmed: stim-1")

        await user.page.goto(f"{bench.url}/#{recording}")
        async with user.page.expect_download() as started:
            await user.press("Download chest-1/exg as CSV")
        assert (await (await started.value).path()).read_text().startswith("time_s,index,")

        await user.page.goto(f"{bench.url}/?docs")
        await user.sees("/api/v1/devices/{name}/config")
        assert all(url.startswith((bench.url, "data:")) and token not in url for url in user.requests)
        user.excuse("status of 401")
        assert user.complaints == []
        await user.page.close()
