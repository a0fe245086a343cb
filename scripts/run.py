"""Set up .venv in this checkout, then run the demo or the tests. Needs only Python.

python3 scripts/run.py demo [flags for `distsolve cluster`]
python3 scripts/run.py test [arguments for pytest]
"""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
DEMO = Path("build", "demo")
OLDEST_PYTHON = (3, 11)


def python(*arguments: object) -> None:
    """Run the environment's Python in the checkout, and stop with its status if it fails."""
    status = subprocess.call([str(PYTHON), *map(str, arguments)], cwd=ROOT)
    if status:
        sys.exit(status)


def create_environment() -> None:
    print(f"Creating {VENV}", flush=True)
    if subprocess.call([sys.executable, "-m", "venv", str(VENV)]):
        # A failed attempt leaves a Python with no pip, which the next run would take for ready.
        shutil.rmtree(VENV, ignore_errors=True)
        sys.exit("Could not create a virtual environment. On Debian, install python3-venv.")


def install(requirement: str) -> None:
    """Install unless this was done for the same pyproject.toml in the same place."""
    if not PYTHON.exists():
        create_environment()
    state = (ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT) + requirement.encode()
    stamp = VENV / f"installed-{hashlib.sha256(state).hexdigest()[:16]}"
    if not stamp.exists():
        print("Installing distsolve and its dependencies", flush=True)
        flags = "--quiet", "--disable-pip-version-check", "--no-compile"
        python("-m", "pip", "install", *flags, "-e", requirement)
        # pip would use one core, and compile the libraries' tests too. A failure costs only time.
        compiler = [str(PYTHON), "-m", "compileall", "-qq", "-j0", "-x", "[/]tests[/]"]
        subprocess.call([*compiler, VENV.name, "distsolve", "graphs", "storage"], cwd=ROOT)
        stamp.touch()


def demo(*flags: str) -> None:
    install(".")
    (ROOT / DEMO).mkdir(parents=True, exist_ok=True)
    points, result = DEMO / "shells.zarr", DEMO / "result.zarr"
    for command in (
        ["generate", "shells", "--n", "200000", "--shuffle", str(points)],
        ["cluster", str(points), "--gamma", "50", "--phi", "0.5", "--out", str(result), *flags],
    ):
        print("\n$ distsolve", *command, "--overwrite", flush=True)
        python("-m", "distsolve", *command, "--overwrite")


def test(*arguments: str) -> None:
    install(".[dev]")
    python("-m", "pytest", "--numprocesses=2", "--dist=worksteal", *arguments)


def main() -> None:
    if sys.version_info < OLDEST_PYTHON:
        sys.exit(
            f"distsolve needs Python 3.11 or later, and this is {sys.version.split()[0]}. "
            "Run this script with a newer one, such as python3.11."
        )
    commands = {"demo": demo, "test": test}
    name = sys.argv[1] if len(sys.argv) > 1 else ""
    if name not in commands:
        print(__doc__)
        sys.exit(0 if name in ("-h", "--help") else 2)
    try:
        commands[name](*sys.argv[2:])
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
