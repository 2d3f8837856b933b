"""Subcommands of `ecg-edge`. Each imports its heavy dependencies when it runs, not when it loads."""
