import shutil
import subprocess

import pytest


@pytest.fixture
def promtool():
    if not (shutil.which("prometheus") and shutil.which("promtool")):
        pytest.skip("the rules and the dashboard need prometheus and promtool, from the package prometheus")

    def run(*arguments, stdin=""):
        done = subprocess.run(["promtool", *map(str, arguments)], input=stdin, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    return run
