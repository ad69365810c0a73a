"""The FastAPI app."""

import importlib
import pkgutil
from importlib.metadata import version

from fastapi import FastAPI

from gateway import api
from gateway.access.audit import Audit
from gateway.access.calls import PREFIX
from gateway.access.guard import Access, Guard
from gateway.access.tokens import Tokens
from gateway.core import Gateway
from gateway.problems import PROBLEM_RESPONSES, answer_with_problems
from schemas.base import Json


class _App(FastAPI):
    def openapi(self) -> Json:
        document = super().openapi()
        if self.state.access.tokens.required:
            document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
            document["security"] = [{"token": []}]
            document["paths"][f"{PREFIX}/health"]["get"]["security"] = []
        return document


def create_app(gateway: Gateway, tokens: Tokens | None = None) -> FastAPI:
    """Each module in `api/` may have a `router`, served under the prefix, and a `root_router`, outside it."""
    app = _App(
        title="bodybus",
        summary="Biosignal sensors and stimulators on one bus and one clock.",
        version=version("bodybus"),
        docs_url=None,
        redoc_url=None,
    )
    app.state.gateway = gateway
    app.state.access = Access(gateway, tokens or Tokens(gateway.context.data_dir), Audit(gateway))
    app.add_middleware(Guard, access=app.state.access)
    answer_with_problems(app)
    for found in pkgutil.iter_modules(api.__path__, f"{api.__name__}."):
        module = importlib.import_module(found.name)
        if router := getattr(module, "router", None):
            app.include_router(router, prefix=PREFIX, responses=PROBLEM_RESPONSES)
        if root_router := getattr(module, "root_router", None):
            app.include_router(root_router)
    return app
