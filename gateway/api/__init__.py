"""The routes. `create_app` finds each module's `router`. Handlers are async, as they use the loop's state."""

from typing import Annotated

from fastapi import Depends
from starlette.requests import HTTPConnection

from gateway.core import Gateway


async def _gateway(connection: HTTPConnection) -> Gateway:
    gateway: Gateway = connection.app.state.gateway
    return gateway


Core = Annotated[Gateway, Depends(_gateway)]
