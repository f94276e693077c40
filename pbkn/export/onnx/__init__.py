"""The step as an ONNX model."""
