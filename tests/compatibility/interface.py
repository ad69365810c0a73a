"""Every name that a program written against a release may rely on."""

import importlib
import inspect
import pkgutil
from types import SimpleNamespace

import typer

import bodybus
import bodybus.drivers
from biosignals.detectors.registry import detector_class, detector_names
from bodybus.cli.main import build
from gateway import api
from node_agents.kinds import kind_names, load_kind
from schemas.study import Study


def _keys(title, model):
    schema = model.model_json_schema()
    tables = {"": schema, **schema.get("$defs", {})}
    return {f"{title} {table}.{key}" for table, each in tables.items() for key in each.get("properties", ())}


def _commands(command, path):
    names = {
        f"{path} {flag}" for parameter in command.params for flag in parameter.opts if flag.startswith("--")
    }
    for name, child in getattr(command, "commands", {}).items():
        names |= _commands(child, f"{path} {name}")
    return names | {path}


def _routes():
    for found in pkgutil.iter_modules(api.__path__, f"{api.__name__}."):
        router = getattr(importlib.import_module(found.name), "router", SimpleNamespace(routes=()))
        for route in router.routes:
            yield from (f"{method} {route.path}" for method in getattr(route, "methods", ["WEBSOCKET"]))


def public_names():
    names = {*_routes(), *_commands(typer.main.get_command(build()), "bodybus"), *_keys("study", Study)}
    for kind in kind_names():
        names |= {f"kind {kind}", *_keys(f"kind {kind}", load_kind(kind).settings)}
    for detector in detector_names():
        names |= {f"detector {detector}", *_keys(f"detector {detector}", detector_class(detector).Settings)}
    for module in (bodybus, bodybus.drivers):
        names |= {f"{module.__name__}.{name}" for name in module.__all__}
    for name, method in inspect.getmembers(bodybus.Client, inspect.isfunction):
        if not name.startswith("_"):
            names |= {f"Client.{name}({parameter})" for parameter in inspect.signature(method).parameters}
    return names
