"""Where the monitor sends what it finds. Each output runs in its own thread, behind a bounded queue."""
