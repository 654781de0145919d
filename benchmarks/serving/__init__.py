"""What one call costs: by the kind of campaign, by the spelling of its events, and with a rollout."""
