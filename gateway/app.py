"""The FastAPI app."""

import importlib
import pkgutil
from importlib.metadata import version

from fastapi import FastAPI

from gateway import api
from gateway.core import Gateway
from gateway.problems import PROBLEM_RESPONSES, answer_with_problems

PREFIX = "/api/v1"


def create_app(gateway: Gateway) -> FastAPI:
    """Each module in `api/` may have a `router`, served under the prefix, and a `root_router`, outside it."""
    app = FastAPI(
        title="bodybus",
        summary="Biosignal sensors and stimulators on one bus and one clock.",
        version=version("bodybus"),
        docs_url=None,
        redoc_url=None,
    )
    app.state.gateway = gateway
    answer_with_problems(app)
    for found in pkgutil.iter_modules(api.__path__, f"{api.__name__}."):
        module = importlib.import_module(found.name)
        if router := getattr(module, "router", None):
            app.include_router(router, prefix=PREFIX, responses=PROBLEM_RESPONSES)
        if root_router := getattr(module, "root_router", None):
            app.include_router(root_router)
    return app
