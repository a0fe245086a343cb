import json
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "benchmarks" / "neighbors.py"


@pytest.mark.slow
def test_quick(tmp_path):
    command = [sys.executable, SCRIPT, "--quick", "--json", tmp_path / "t.json"]
    subprocess.run(command, check=True, capture_output=True)
    targets = json.loads((tmp_path / "t.json").read_text())["tables"]["Targets"]
    met = {row["figure"]: row["met"] for row in targets}
    assert met["grown, recall"]
    assert met["grown, its error"]
    assert "bound with 2 workers" in met
