"""History in, policy out."""
