"""Subcommands for databases and training."""
