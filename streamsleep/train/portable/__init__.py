"""The portable file: the whole way from raw samples to stages, as one ONNX graph that needs no Python."""
