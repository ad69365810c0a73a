"""The live socket."""

import contextlib
from collections.abc import AsyncIterator

from fastapi import APIRouter, FastAPI, WebSocket

from gateway.live.reader import MAX_READERS, Reader
from gateway.live.switchboard import Switchboard

_TRY_AGAIN_LATER = 1013


@contextlib.asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.live = Switchboard(app.state.gateway)
    yield


router = APIRouter(tags=["live"], lifespan=_lifespan)


@router.websocket("/live")
async def live(socket: WebSocket) -> None:
    board: Switchboard = socket.app.state.live
    await socket.accept("bodybus" if "bodybus" in socket.scope.get("subprotocols", ()) else None)
    if board.readers >= MAX_READERS:
        await socket.close(_TRY_AGAIN_LATER, f"the gateway takes at most {MAX_READERS} live connections")
    else:
        await Reader(socket, board).serve()
