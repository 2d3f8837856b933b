"""Subcommands for scoring and benchmarks."""
