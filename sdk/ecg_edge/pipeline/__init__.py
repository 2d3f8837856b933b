"""Python's side of the engine behind `Analyzer`. Not public; docs/pipeline.md describes it.

`models` decides which models the engine can run itself, `engine` runs the others in Python, and `records`
turns what the engine reports into events.
"""
