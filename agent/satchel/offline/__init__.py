"""Tools that work on recordings, logs and tables. None of them writes to a topic."""
