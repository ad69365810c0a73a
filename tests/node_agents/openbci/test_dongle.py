from pathlib import Path

import numpy as np
import pytest

from schemas.emulation import Faults
from schemas.errors import Invalid, NoAnswer
from tests.support.openbci import rig, until


@pytest.mark.parametrize(("daisy", "rate_hz", "modulus"), [(False, 250, 256), (True, 125, 128)])
async def test_every_count_arrives_exactly_at_the_dongles_own_rate(daisy, rate_hz, modulus):
    async with rig("cyton", options={"dongle": True, "daisy": daisy}, faults={"stray_per_s": 50}) as r:
        await r.configure(accelerometer=True, channels={"8": {"gain": 4}})
        assert r.settings.sample_rate_hz == rate_hz and r.firmware.amplifiers[7].gain == 4
        await r.run(25)
        assert np.array_equal(r.got(), r.taken()) and np.array_equal(r.got("accel"), r.taken("accel"))
        assert r.counters == [index % modulus for index in range(len(r.counters))] and r.modulus == modulus
        with pytest.raises(Invalid, match=f"sample_rate_hz = 1000: must be {rate_hz}"):
            await r.configure(sample_rate_hz=1000)


async def test_a_dongle_that_is_pulled_out_is_reported_and_found_again():
    async with rig("cyton", options={"dongle": True}) as r:
        await r.configure()
        await r.driver.start()
        r.emulator.link.faults = Faults(disconnect_every_s=0.1, disconnect_s=1000)
        await until(lambda: r.losses)
        await r.driver.close()
        with pytest.raises(NoAnswer, match="cannot be opened"):
            await r.new_driver().connect()
        await r.driver.close()
        r.emulator.link.faults = Faults()
        await until(Path(r.emulator.address).exists)
        await r.new_driver().connect()
        await r.configure()
        await r.run(5)
        assert np.array_equal(r.got(), r.taken())
