"""The named inputs that the runtime computes for models. See docs/features.md."""

from ecg_edge.features.catalogue import check_spec, look_ahead
from ecg_edge.features.extraction import extract, extract_timed

__all__ = ["check_spec", "extract", "extract_timed", "look_ahead"]
