import shutil
import subprocess

import pytest


@pytest.fixture
def promtool():
    if not (shutil.which("prometheus") and shutil.which("promtool")):
        pytest.skip("the rules and the dashboard need prometheus and promtool, from the package prometheus")

    def run(*arguments, stdin=""):
        process = subprocess.run(["promtool", *map(str, arguments)], input=stdin, capture_output=True, text=True)
        assert process.returncode == 0, process.stdout + process.stderr

    return run
