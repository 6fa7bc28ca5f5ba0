"""The tutorial's own code and commands, in its order, and the output that it shows."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

from tests.kafka.harness import PATIENCE

PAGE = Path(__file__).resolve().parents[2] / "docs" / "tutorial.md"


def python(folder, *arguments):
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_tutorial(pipeline, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = PAGE.read_text("utf-8").replace("localhost:9092", pipeline.bootstrap)
    page = page.replace("factory", pipeline.group)  # the broker is shared
    printed, service = [], None
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```$", page, re.S | re.M):
        if language == "python":
            printed.append(python(tmp_path, "-c", block))
        elif language == "text":
            assert [line for line in block.splitlines() if line not in printed[-1]] == []
        elif block.startswith("nsda serve"):
            service = pipeline.command(*shlex.split(block.replace("\\\n", ""))[1:])
            service.wait_for_output("created the topic", times=4)
        else:
            arguments = shlex.split(block.replace("\\\n", ""))[1:]
            printed.append(python(tmp_path, "-m", "nsda_stream", *arguments))
    flattering, honest = (float(re.search(r"NSDA +([\d.]+)%", each)[1]) for each in printed[1:3])
    assert flattering > 99 and 85 < honest < 98 and "Warning" not in printed[2]
    assert "Catching “worn”" in (tmp_path / "report.html").read_text("utf-8")
    pipeline.wait_for_commit(2, service, f"{pipeline.group}-readings")
    service.stop()
    assert pipeline.raw(f"{pipeline.group}-predictions-dead-letter") == []
    state = f"{pipeline.group}-{pipeline.group}-readings-state", "--bootstrap", pipeline.bootstrap
    stored = json.loads(python(tmp_path, "-m", "nsda_stream", "inspect", *state, "--json"))
    assert stored["latest_time"].startswith("2026-04-04T17:20")
    assert (stored["records"], stored["waiting"], stored["unmatched_labels"]) == (2, 0, 0)
