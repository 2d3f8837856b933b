"""Why a model gave a beat or a window its label. See docs/explain.md."""

from ecg_edge.explain.page import Explanation, explain

__all__ = ["Explanation", "explain"]
