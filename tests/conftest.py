import gc
import os
import sys
import uuid

import pytest
from hypothesis import HealthCheck, settings

from support.broker import QUICK_START, Broker, missing_tools
from support.fork_server import ForkServer
from support.processes import Running

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

# These mostly wait, for sessions to expire. With the broker's other tests they would outlast the rest of the run.
FAULT_TESTS = {"test_faults", "test_kafka", "test_kills", "test_scaling"}

if sys.platform == "linux" and not os.environ.get("COLD_START"):
    ForkServer().install()


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    if missing := missing_tools():
        pytest.skip(f"a real Kafka broker needs {' and '.join(missing)}")
    running = Broker(tmp_path_factory.mktemp("kafka"), secure=True, java_flags=QUICK_START).start()
    yield running
    running.stop()


@pytest.fixture
def name():
    """A name that no other test has used on the shared broker."""
    return f"t{uuid.uuid4().hex[:10]}"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a broker or a module's fixture stay in one process, so that it is set up only once."""
    for item in items:
        if "broker" in getattr(item, "fixturenames", ()) or "kafka" in item.name.partition("[")[2]:
            item.add_marker(pytest.mark.kafka)
            item.add_marker(pytest.mark.xdist_group("faults" if item.path.stem in FAULT_TESTS else "kafka"))
        elif uses_a_modules_fixture(item) and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


def uses_a_modules_fixture(item):
    return any(overrides[-1].scope == "module" for overrides in item._fixtureinfo.name2fixturedefs.values())


def pytest_collection_finish():
    """Every module has been imported by now, and collections need not walk them again."""
    gc.freeze()
    gc.set_threshold(50_000)


def skipped(config):
    return config.pluginmanager.get_plugin("terminalreporter").stats.get("skipped", [])


def pytest_terminal_summary(terminalreporter, config):
    if reports := skipped(config):
        terminalreporter.section(f"{len(reports)} TESTS WERE LEFT OUT", sep="!", red=True, bold=True)
        for report in reports:
            terminalreporter.line(f"{report.nodeid}: {report.longrepr[2]}", red=True)


def pytest_sessionfinish(session):
    if os.environ.get("FAIL_ON_SKIP") and skipped(session.config):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture
def start(tmp_path):
    """Starts `satchel run` with these arguments, and ends whatever is left of it after the test."""
    started = []

    def start(*arguments):
        started.append(Running(tmp_path / f"run-{len(started)}.log", *arguments))
        return started[-1]

    yield start
    for running in started:
        running.kill()
