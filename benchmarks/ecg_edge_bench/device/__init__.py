"""`ecg-edge bench`: the device path beside the float reference. See docs/bench.md."""
