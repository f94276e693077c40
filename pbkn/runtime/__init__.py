"""Running a filter fast: the compiled kernel, streaming, Dask and ONNX."""
