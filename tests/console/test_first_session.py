"""A new user's first session, from an empty room, by the page alone."""

import re

import pyxdf
from playwright.async_api import expect

from tests.support.bench import running
from tests.support.waiting import until


async def adopt(user, kind, name):
    await user.press("Add device")
    fields = {"Kind": kind, "Emulate it, with no hardware": True, "Name": name, "Subject": "s01"}
    await user.answer(fields, "Add device")
    await expect(user.page.get_by_role("heading", name=name, level=1)).to_be_visible()


async def change_the_gain(user, bench):
    await user.follow("Settings")
    await user.fill({"Gain of channel 1": "12", "Type of channel 1": "ecg"})
    await user.press("Apply")
    await user.sees("chest-1 has the new settings")
    channels = (await bench.get("/devices/chest-1/config"))["channels"]
    assert (channels["1"]["gain"], channels["1"]["type"], channels["2"]["gain"]) == (12, "ecg", 24)


async def record_with_phases(user):
    await user.follow("Room")
    await user.press("Record…")
    await user.answer({"Name": "first"}, "Start recording")
    await user.fill({"Phase": "rest", "Instruction": "Sit still"})
    await user.press("Begin phase")
    await user.sees("rest", user.part("Subject s01"))
    await expect(user.field("Phase")).to_have_value("")
    await user.page.keyboard.press("2")
    await user.sees("Marked “artefact”")

    await user.press("Run a protocol…")
    phases = {"Name of phase 1": "sprint", "Seconds of phase 1": "600", "Instruction of phase 1": "Go fast"}
    await user.answer(
        {"Name": "ride", **phases, "Name of phase 2": "easy", "Seconds of phase 2": "600"}, "Start protocol"
    )
    await user.sees("phase 1 of 2")
    await user.follow("Cue")
    await user.sees("Go fast")
    await user.sees("Next: easy")
    await user.follow("Room")
    await user.press("Skip phase")
    await user.sees("phase 2 of 2")


async def wire_a_rule(user):
    await user.follow("Loops")
    await user.press("New rule")
    await user.press("New feature")
    await user.answer(
        {"Detector": "filter", "Source": "chest-1/exg", "Channel": "2: ch2", "Name": "wave"}, "Save feature"
    )
    await user.sees(re.compile(r"Now: −?\d"))
    plot = user.page.get_by_role("img", name="Live values of wave")
    await plot.click()
    await expect(user.field("Threshold (µV)")).not_to_have_value("")
    await user.fill({"Threshold (µV)": "0"})
    await user.fill({"Output": "ttl-1 on s01", "Code": "7", "Name": "on-wave", "Cooldown (s)": "0.2"})
    await user.press("Save rule")
    await user.sees("When wave rises above 0, fire ttl-1: code 7.", user.part("Rule on-wave"))


async def arm(user):
    await user.press("Arm…")
    await user.sees("on-wave", user.dialog)
    await user.answer({"Disarm after": "5 min"}, "Arm for 5 min")


async def see_it_fire_and_stop_all(user, bench):
    log, armed = user.part("Firings and refusals"), user.part("Armed outputs")

    async def is_armed_and_has_fired():
        # On an overloaded machine the gate lapses, as it should.
        if not (await bench.get("/stimulators/ttl-1"))["armed"]:
            await arm(user)
        return await log.get_by_text("Delivered").count() and await armed.count()

    await until(is_armed_and_has_fired, 90)
    assert (await bench.get("/rules/on-wave"))["counts"]["delivered"] > 0
    await user.sees("code 7", log)
    await user.press("Stop all")
    await user.sees("Stopped and disarmed: ttl-1")
    await expect(armed).to_have_count(0)
    assert not (await bench.get("/stimulators/ttl-1"))["armed"]


async def ride_out_a_restart(user, bench):
    await user.follow("Room")
    await user.sees_traces()
    assert user.complaints == []
    await bench.stop_gateway()
    await user.sees("Connection lost")
    await expect(user.page.locator(".worn")).to_have_css("filter", "grayscale(1)")
    await user.press("Stop all")
    await user.sees("The stop was not confirmed")
    await bench.start_gateway()
    await expect(user.page.get_by_text("Connection lost")).to_have_count(0)
    await user.press("Dismiss")
    await user.page.locator(".ink").first.evaluate(
        "(ink) => ink.getContext('2d').clearRect(0, 0, 9999, 9999)"
    )
    await user.sees_traces()
    await expect(user.page.locator(".worn")).to_have_css("filter", "none")
    user.excuse("net::ERR_(CONNECTION_(REFUSED|RESET|CLOSED)|EMPTY_RESPONSE)")


async def download_an_export(user):
    await user.press("End recording")
    await user.answer({}, "End recording")
    await user.follow("Last recording: first")
    await user.sees("chest-1/exg", user.part("Integrity"))
    async with user.page.expect_download() as started:
        await user.page.get_by_role("button", name="XDF").click()
    streams, _ = pyxdf.load_xdf(await (await started.value).path())
    await expect(user.page.get_by_role("img", name="Good data (%) by phase")).to_be_visible()
    return streams


async def test_a_new_user_runs_a_whole_session(tmp_path, user):
    async with running(tmp_path) as bench:
        await user.page.goto(bench.url)
        await user.sees("The room is empty")
        await adopt(user, "wedaq", "chest-1")
        await user.sees_traces()
        await change_the_gain(user, bench)
        await user.follow("Devices")
        await adopt(user, "serial-trigger", "ttl-1")
        await record_with_phases(user)
        await wire_a_rule(user)
        await see_it_fire_and_stop_all(user, bench)
        await ride_out_a_restart(user, bench)
        streams = await download_an_export(user)

        assert user.complaints == []
        assert all(url.startswith(bench.url) for url in user.requests)
        texts = str([each["time_series"] for each in streams if isinstance(each["time_series"], list)])
        assert all(label in texts for label in ("rest", "artefact", "sprint", "easy"))
        assert any(getattr(each["time_series"], "shape", (0, 0))[1] == 16 for each in streams)
        await user.page.close()
