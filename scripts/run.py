"""Set up .venv in the checkout, once, and run something in it. Needs only Python 3.11 or later.

python3 scripts/run.py demo [OPTIONS]    the demo
python3 scripts/run.py test [OPTIONS]    the tests; the options go to pytest
python3 scripts/run.py lint              ruff, mypy and the direction of imports
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
TOOLS = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = TOOLS / "python"


def call(*command: object) -> None:
    if status := subprocess.call([str(part) for part in command], cwd=ROOT):
        sys.exit(status)


def install(extras: str) -> None:
    """Does nothing while the requirements are those last installed."""
    requirements = b"".join(
        (ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt")
    )
    wanted = hashlib.sha256(requirements + bytes(ROOT)).hexdigest()
    stamp = VENV / f"installed{extras}"
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print("Installing into .venv; this takes a minute or two, once.", file=sys.stderr, flush=True)
    if not any(TOOLS.glob("pip*")):
        call(sys.executable, "-m", "venv", VENV)
    call(PYTHON, "-m", "pip", "install", "--quiet", "-c", "constraints.txt", "-e", f".{extras}")
    stamp.write_text(wanted)


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036  # this file is what an older Python meets first
        sys.exit("nsda-stream needs Python 3.11 or later.")
    task, options = "".join(sys.argv[1:2]), sys.argv[2:]
    if task == "demo":
        install("[broker]" if "--kafka" in options else "")
        call(PYTHON, "-m", "nsda_stream", "demo", *options)
    elif task == "test":
        install("[dev]")
        call(PYTHON, "-m", "tests.kafka.cluster", "fetch")
        call(PYTHON, "scripts/compile_kernels.py")
        call(PYTHON, "-m", "pytest", "-q", "-n", "auto", "--maxprocesses", "4", *options)
    elif task == "lint":
        install("[dev]")
        call(PYTHON, "-m", "ruff", "check", ".")
        call(PYTHON, "-m", "ruff", "format", "--check", ".")
        call(PYTHON, "-m", "mypy")
        call(TOOLS / "lint-imports")
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
