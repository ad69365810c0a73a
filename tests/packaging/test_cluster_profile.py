"""Here, since its eight processes take too long for `make test`."""

import pytest

from tests.deploy.compose import run_isolated
from tests.support import needs


@pytest.mark.timeout(400)
def test_the_cluster_profile_records_through_its_members_and_workers_with_https(tmp_path):
    lines = (needs.ROOT / "deploy" / "compose" / "cluster.env").read_text().splitlines()
    recording = run_isolated(tmp_path, "TLS=true", *(line for line in lines if not line.startswith("#")))
    assert recording["broker"].startswith("mqtts://member-")
    assert recording["complete"] and not recording["integrity"]["lost"]
    assert list(tmp_path.glob("volumes/gateway/recordings/*.worker-?.mcap"))
