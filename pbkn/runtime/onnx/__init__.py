"""A filter's step as an ONNX model, written from the same graph as the kernel's program."""
