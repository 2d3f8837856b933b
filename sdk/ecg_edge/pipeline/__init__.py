"""The streaming pipeline behind `Analyzer`. Not public; docs/pipeline.md describes it.

Every result carries a `due` time, the point in the stream at which it can first be known. That depends on
the samples alone, and results leave in that order, which is why chunking cannot change the output.
"""
