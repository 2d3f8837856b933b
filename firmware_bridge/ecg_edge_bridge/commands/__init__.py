"""The `monitor`, `simulate` and `demo` commands."""
