"""The console's files, and the policy that they come under."""

import re
from pathlib import Path

import httpx
import pytest
from fastapi import FastAPI

from gateway.api import console
from gateway.problems import answer_with_problems

FOLDER = Path(console.__file__).parents[1] / "console"


@pytest.fixture
async def http():
    app = FastAPI(docs_url=None)
    answer_with_problems(app)
    app.include_router(console.root_router)
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://console") as client:
        yield client


async def test_the_page_may_load_nothing_from_elsewhere_and_run_nothing_inline(http):
    policy = (await http.get("/")).headers["content-security-policy"]
    sources = dict(part.split(" ", 1) for part in policy.split("; "))
    assert sources["default-src"] == sources["frame-ancestors"] == "'none'"
    assert re.fullmatch(r"'self' 'sha256-[\w+/=]+'", sources["script-src"])
    assert sources["connect-src"] == sources["style-src"] == sources["img-src"] == "'self'"


async def test_an_unchanged_file_is_not_sent_again(http):
    first = await http.get("/console/main.js")
    assert first.headers["content-type"].startswith("text/javascript")
    assert (
        await http.get("/console/main.js", headers={"If-None-Match": first.headers["etag"]})
    ).status_code == 304


@pytest.mark.parametrize(
    "name", ["absent.js", "%2e%2e/app.py", "index.html", "core", "swagger/absent.js", "%00"]
)
async def test_only_the_consoles_own_files_are_served(http, name):
    assert (await http.get(f"/console/{name}")).status_code == 404


@pytest.mark.parametrize("library", ["htm", "preact", "uplot"])
async def test_each_library_is_pinned_and_has_its_licence(http, library):
    assert re.search(rf'"{library}": "\d+\.\d+\.\d+"', (FOLDER / "vendor" / "package.json").read_text())
    assert "Copyright" in (await http.get(f"/console/vendor/{library}.LICENSE")).text
