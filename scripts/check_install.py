"""Install the last commit outside the checkout, as a wheel and from a git URL, and run the demo."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def run(folder: Path, *command: object) -> subprocess.CompletedProcess[str]:
    done = subprocess.run(
        [str(part) for part in command], cwd=folder, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stdout}{done.stderr}")
    return done


def check(folder: Path, name: str, source: object) -> None:
    run(folder, sys.executable, "-m", "venv", name)
    tools = folder / name / ("Scripts" if os.name == "nt" else "bin")
    run(folder, tools / "pip", "install", "-c", ROOT / "constraints.txt", source)
    for attempt in ("first", "second"):
        started = time.perf_counter()
        done = run(folder, tools / "nsda", "demo")
        seconds, compiled = time.perf_counter() - started, "compil" in done.stderr.lower()
        print(f"{name}: the {attempt} demo took {seconds:.1f} s; said it was compiling: {compiled}")
        if compiled != (attempt == "first") or "accuracy" not in done.stdout:
            sys.exit(f"unexpected output:\n{done.stdout}{done.stderr}")


def main() -> None:
    with tempfile.TemporaryDirectory() as temporary:
        folder, url = Path(temporary), f"git+{ROOT.as_uri()}"
        run(folder, sys.executable, "-m", "pip", "wheel", "--no-deps", url)
        check(folder, "wheel", next(folder.glob("*.whl")))
        check(folder, "git", url)


if __name__ == "__main__":
    main()
