"""Scoring by EC57, and the device path against the float reference."""
