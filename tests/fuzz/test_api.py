import json
import re
import subprocess
import sys

from tests.support import needs


def test_generated_requests_get_no_500_no_hang_and_only_problem_documents(tmp_path):
    needs.namespaces()
    command = [sys.executable, "-m", "tests.fuzz", "api", "--seconds", "0", "--out", tmp_path]
    result = subprocess.run(command, cwd=needs.ROOT, capture_output=True, text=True)
    details = [
        path.read_text()[-3000:] for path in (*tmp_path.glob("api/faults/*"), tmp_path / "api" / "log")
    ]
    assert result.returncode == 0, "\n".join([result.stdout, *details])
    statuses = json.loads(re.search(r"{.*}", result.stdout)[0])
    assert statuses["200"] > 40 and statuses["422"] > 20 and "401" not in statuses
