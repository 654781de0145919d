from support.wire_fuzzer import failures


async def test_damaged_records_and_requests_are_read_or_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr("satchel.service.sources.registry.RETRY_SECONDS", 0.01)
    assert await failures(range(200), tmp_path) == {}
