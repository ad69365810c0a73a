"""As a user installs it: with plain pip, no extras and no constraints. It needs a package index."""

import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.fuzz.targets import PACKAGES
from tests.support import needs
from tests.support.processes import ENVIRONMENT
from tests.support.signal_files import xdf_bytes

pytestmark = pytest.mark.timeout(900)
CLEAN = {key: value for key, value in ENVIRONMENT.items() if not key.startswith(("PYTHON", "VIRTUAL_ENV"))}


def run(*command, cwd=None, status=0):
    result = subprocess.run(list(map(str, command)), cwd=cwd, env=CLEAN, capture_output=True, text=True)
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout + result.stderr


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository that holds the working tree, so that what is not yet committed is tested too."""
    folder = tmp_path_factory.mktemp("source")
    for package in PACKAGES:
        shutil.copytree(needs.ROOT / package, folder / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(needs.ROOT / name, folder)
    git = [needs.program("git"), "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Copy"]):
        run(*git, *arguments, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    """Built from the source distribution, as a release is."""
    out = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", out, source)
    return next(out.glob("*.whl"))


@pytest.fixture(scope="module", params=["wheel", "git"])
def programs(request, source, tmp_path_factory):
    venv = tmp_path_factory.mktemp("venv")
    wanted = request.getfixturevalue("wheel") if request.param == "wheel" else f"git+{source.as_uri()}"
    run(sys.executable, "-m", "venv", venv)
    run(venv / "bin" / "python", "-m", "pip", "install", "--quiet", "--no-compile", wanted)
    yield venv / "bin"
    shutil.rmtree(venv)


@pytest.fixture
def project(tmp_path):
    """A user's folder, whose modules have the names of our packages."""
    for name in ("schemas", "gateway", "broker"):
        (tmp_path / f"{name}.py").write_text(f"raise SystemExit('the user\\'s {name}.py was imported')\n")
    return tmp_path


def test_the_wheel_holds_every_file_of_the_packages_and_no_other(source, wheel):
    with zipfile.ZipFile(wheel) as archive:
        held = {name for name in archive.namelist() if ".dist-info/" not in name}
    paths = (path for package in PACKAGES for path in (source / package).rglob("*") if path.is_file())
    assert held == {path.relative_to(source).as_posix() for path in paths}
    assert held > {
        "gateway/console/index.html",
        "gateway/console/vendor/preact.js",
        "biosignals/detectors/qrs_weights.json",
        "bodybus/demos/exercise.toml",
    }


def test_the_demo_runs_beside_a_users_own_modules(programs, project):
    said = run(programs / "bodybus", "demo", "--seconds", 8, "--port", 0, "--broker-port", 0, cwd=project)
    assert "is synthetic" in said and "Recorded" in said
    assert "was imported" not in said and "Traceback" not in said
    assert list(project.glob("bodybus-data/demo/recordings/*.mcap"))


def test_a_users_script_imports_the_client(programs, project):
    (project / "script.py").write_text("from bodybus import Client\nprint(Client.__name__)\n")
    assert run(programs / "python", "script.py", cwd=project) == "Client\n"


def test_a_missing_extra_gives_the_command_that_installs_it(programs, project):
    (project / "ride.xdf").write_bytes(xdf_bytes(("eeg", 1, [0.0, 1.0], [1.0, 2.0], 0.0)))
    said = run(programs / "bodybus", "inspect", "ride.xdf", cwd=project, status=1)
    assert 'pip install ".[files]"' in said and "Traceback" not in said
