"""Running a filter fast: the compiled kernel, streaming, Dask, and the exports to C and ONNX."""
