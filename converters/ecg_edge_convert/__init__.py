"""Desktop side: export to TFLite and ONNX, quantisation and parity."""
