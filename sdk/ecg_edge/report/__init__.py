"""A Holter-style report in one HTML file."""

from ecg_edge.report.page import Report

__all__ = ["Report"]
