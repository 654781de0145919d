import pytest

from support.http_api import CAMPAIGN, TOKEN
from support.processes import Running


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    """A worker with a token, which the tests of one module share."""
    folder = tmp_path_factory.mktemp("api")
    (path := folder / "campaign.toml").write_text(CAMPAIGN.format(name="api", budget=10**6))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SATCHEL_HTTP_TOKEN", TOKEN)
        running = Running(folder / "run.log", path, "--bus", folder / "bus.db", "--http", "127.0.0.1:0")
    try:
        yield running.ready()
        running.stop()
        assert TOKEN not in running.log_file.read_text()
        assert not [line for line in running.logs() if line["level"] == "error"]
    finally:
        running.kill()
