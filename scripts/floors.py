"""Run the tests with every dependency at the oldest version that pyproject.toml allows.

python3 scripts/floors.py [arguments for pytest]

It makes the environment build/floors, and needs Python 3.11, the oldest that is supported.
"""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FOLDER = ROOT / "build" / "floors"


def floors() -> list[str]:
    """A constraint for each requirement with a floor: the first release that meets it."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [name for extra in project["optional-dependencies"].values() for name in extra]
    found = (re.fullmatch(r"([\w-]+)(\[\w+])?>=(.+)", r) for r in project["dependencies"] + extras)
    return [f"{match[1]}=={match[3]}" for match in found if match]


def main() -> None:
    python, constraints = FOLDER / "bin" / "python", FOLDER / "constraints.txt"
    subprocess.check_call([sys.executable, "-m", "venv", FOLDER])
    constraints.write_text("\n".join(floors()))
    install = ["pip", "install", "--quiet", "--constraint", constraints, "--editable", ".[dev]"]
    for arguments in (install, ["pytest", "--numprocesses=2", *sys.argv[1:]]):
        if status := subprocess.call([python, "-m", *arguments], cwd=ROOT):
            sys.exit(status)


if __name__ == "__main__":
    main()
