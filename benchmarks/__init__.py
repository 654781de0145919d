"""Benchmarks that need nothing outside the project. The Makefile runs them."""
