"""Checks contexts and outcomes, and joins each outcome to its decision."""
