"""A fixed-step solve as plain operations, for `torch.export`, ONNX and `torch.jit.trace`."""
