"""The parts of `export_onnx`."""
