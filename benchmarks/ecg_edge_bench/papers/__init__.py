"""The five published methods beside their papers and the default models. See docs/papers.md."""
