"""One step of a trained model as an ONNX, `torch.export` or C file: `liegrad export`."""
