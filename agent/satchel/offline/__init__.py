"""Work on what was recorded, with no live topic written."""
