"""ONNX export. tf2onnx converts the loop-free graph; fused recurrent nodes close its gaps."""
