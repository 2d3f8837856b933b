"""What the recipes of the five published methods are built from. See docs/papers.md."""
