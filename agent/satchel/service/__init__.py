"""The asyncio service around the core.

    serving.py   Runs the process: its ports, its campaigns as their files change, and its stop.
    campaign_service.py   Connects one campaign to the bus, and retries after its failures.
    runtime/     Runs a worker on each shard. Start with `runtime/shard_runner.py`.
    http/        Takes contexts and outcomes over HTTP, and answers once they are committed.
    inputs/      Reads and parses the input topics, and keeps their watermarks.
    sources/     Makes events of other programs' records, and of those that a schema registry frames.
    learner/     Trains policies in a child process.
    peers/       Carries reports, grants and policies between shards.
    journal/     Commits batches and checkpoints, and recovers a shard from them.
    telemetry/   Serves metrics and health checks, and formats logs.
    config/      Holds the settings, and names and creates the topics.

To learn what a crash in mid-batch leaves, read the top of `runtime/shard_runner.py`, and then `journal/recovery.py`.
docs/explanation/recovery.md gives the operator's view.
"""
