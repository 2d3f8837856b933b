"""Desktop side: databases, recipes and training."""
