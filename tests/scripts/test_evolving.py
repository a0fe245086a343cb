import json
import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).parents[2] / "scripts" / "papers" / "evolving.py"


def test_quick(tmp_path):
    command = [sys.executable, SCRIPT, "--quick", "--json", "t.json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    robustness, updates, targets = json.loads((tmp_path / "t.json").read_text())["tables"].values()
    assert {row["data"] for row in robustness} == {"iris", "moons", "ridge"}
    assert {row["graph"] for row in updates} == {"same", "rebuilt"}
    assert [row["met"] for row in targets if "verified gap" in row["figure"]] == [True]
