"""Serial ECG front-ends: wire decoders, the link, the simulator, and the live monitor."""
