"""One step of a trained model as an ONNX or `torch.export` file: `liegrad export`."""
