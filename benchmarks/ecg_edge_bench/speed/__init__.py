"""ecg-edge beside other libraries, and its speed targets. See docs/benchmarks.md."""
