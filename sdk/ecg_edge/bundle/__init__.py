"""The `.ecgm` bundle: a zip of one model file and its JSON manifest. See docs/bundles.md."""

from ecg_edge.bundle.archive import Bundle, pack_bundle, read_bundle
from ecg_edge.bundle.manifest import Manifest
from ecg_edge.bundle.shipped import find_bundle, shipped_bundles

__all__ = ["Bundle", "Manifest", "find_bundle", "pack_bundle", "read_bundle", "shipped_bundles"]
