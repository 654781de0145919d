"""Evaluates the last policy on rounds that it has not seen, to detect changes and to estimate the regret."""
