"""ONNX export. tf2onnx converts the graph without its recurrent loops, and fused nodes take their place."""
