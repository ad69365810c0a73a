"""The sensor node's driver."""

from node_agents.devices.penn.channels import filled
from node_agents.devices.penn.host.driver import NodeDriver
from node_agents.devices.penn.protocol import NodeClass
from node_agents.devices.penn.sensor import codec
from node_agents.devices.penn.sensor.settings import Input, SensorSettings
from schemas.streams import Stream


class SensorDriver(NodeDriver[SensorSettings]):
    node_class = NodeClass.SENSOR

    async def configure(self, settings: SensorSettings) -> SensorSettings:
        await self.apply(
            codec.encode(settings), codec.framings(settings), "sample_rate_hz", settings.sample_rate_hz
        )
        count = max([1 + settings.extension_channels, *map(int, settings.channels)])
        return settings.model_copy(update={"channels": filled(settings.channels, count, Input())})

    def streams(self, settings: SensorSettings) -> dict[str, Stream]:
        return codec.streams(settings)
