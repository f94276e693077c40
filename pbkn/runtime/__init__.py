"""The compiled kernel, streaming, Dask and ONNX."""
