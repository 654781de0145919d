"""Judges the last policy on rounds that it has not seen: has the world changed, and what is the regret?"""
