"""Run the tests with every dependency at the oldest version that pyproject.toml allows.

python3 scripts/floors.py [arguments for pytest]

It makes the environment build/floors, and needs Python 3.11, the oldest that is supported.
"""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FOLDER = ROOT / "build" / "floors"
PYTHON = FOLDER / "bin" / "python"


def floors() -> list[str]:
    """A constraint for each requirement with a floor: the first release that meets it."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [name for extra in project["optional-dependencies"].values() for name in extra]
    found = (re.fullmatch(r"([\w-]+)(\[\w+])?>=(.+)", r) for r in project["dependencies"] + extras)
    return [f"{match[1]}=={match[3]}" for match in found if match]


def run(*arguments: object) -> None:
    if status := subprocess.call([PYTHON, "-m", *map(str, arguments)], cwd=ROOT):
        sys.exit(status)


def main() -> None:
    subprocess.check_call([sys.executable, "-m", "venv", FOLDER])
    (constraints := FOLDER / "constraints.txt").write_text("\n".join(floors()))
    install = "pip", "install", "--quiet", "--constraint", constraints, "--editable"
    run(*install, ".[s3]")
    # pip would try hundreds of releases of boto3 to find the one that goes with this botocore.
    show = "import botocore; print(botocore.__version__)"
    version = subprocess.check_output([PYTHON, "-c", show], text=True).strip()
    run(*install, ".[dev]", f"boto3=={version}")
    # The checks of scikit-learn 1.6 need this once anndata has brought in array-api-compat.
    os.environ["SCIPY_ARRAY_API"] = "1"
    run("pytest", "--numprocesses=2", *sys.argv[1:])


if __name__ == "__main__":
    main()
