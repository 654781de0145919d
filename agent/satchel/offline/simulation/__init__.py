"""Plays a campaign on a table that has every action's outcome."""
