"""The closed rounds that are learned from."""
