import re
import subprocess
import sys

import pytest

from tests.deploy.compose import DOCKERFILE, FILE, run_isolated, services
from tests.fuzz.targets import PACKAGES
from tests.support import needs


def test_the_file_follows_the_compose_schema():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", FILE]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.timeout(400)
def test_its_commands_record_samples_through_mosquitto(tmp_path):
    recording = run_isolated(tmp_path)
    assert recording["broker"] == "mqtts://mosquitto:8883"
    assert recording["complete"] and not recording["integrity"]["lost"]
    assert recording["integrity"]["streams"].keys() >= {"chest-1/exg", "head-2/exg"}


def test_no_service_is_root_or_holds_a_secret_or_is_published_unasked():
    user = re.findall(r"^USER (\S+)", DOCKERFILE, re.MULTILINE)[-1]
    assert not user.startswith(("0", "root"))
    for name, service in services().items():
        assert service.get("user", "build" in service and user) == user, name
        assert "healthcheck" in service or service["restart"] == "no", name
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ())), name
        assert not re.search("token|password|enrolment|@", str(service), re.IGNORECASE), name


def test_the_image_has_what_it_is_built_from_and_owns_its_volumes():
    sent = set(re.findall("^!(.+)", (needs.ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert sent >= {*PACKAGES, *re.findall(r"^COPY (deploy\S+)", DOCKERFILE, re.MULTILINE)}
    assert [name for name in sent if not (needs.ROOT / name).exists()] == []
    mounts = [volume.split(":") for service in services().values() for volume in service["volumes"]]
    owned = re.search("install -d .*", DOCKERFILE)[0].split()
    assert {target for source, target, *_ in mounts if source.isalpha()} <= set(owned)
