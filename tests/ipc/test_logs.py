import json
import subprocess
import sys

HOSTILE = "eth0\n2026 error forged\x1b[2J"
PROGRAM = f"""
import logging, sys
from ipc import logs, settings
logs.configure(settings.Role.AGENT, settings.Settings(state_dir="/", log_format=sys.argv[1]))
logging.warning("no interface %s", {HOSTILE!r})
"""


def logged(log_format):
    return subprocess.run([sys.executable, "-c", PROGRAM, log_format], capture_output=True, text=True).stderr


def test_foreign_text_cannot_forge_a_line_or_steer_the_terminal():
    assert logged("text").split(" ", 1)[1] == "warning agent: no interface eth0\\n2026 error forged\\x1b[2J\n"


def test_json_logs_are_one_object_per_line():
    (line,) = logged("json").splitlines()
    assert json.loads(line) | {"time": ""} == {
        "time": "",
        "level": "warning",
        "process": "agent",
        "message": f"no interface {HOSTILE}",
    }
