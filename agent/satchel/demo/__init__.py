"""The real service against simulated traffic."""
