"""Writing an exported step in each format, and running the file as its users will."""

import importlib.util
import json
import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.export import ExportedProgram

from liegrad.models.export.trial import Stepper

Write = Callable[[ExportedProgram, Mapping[str, Tensor], list[str], Mapping[str, Any], Path], Stepper]


def writer_for(output: Path) -> Write:
    """The function that writes (program, example, names of results, notes, file), and returns the file opened again."""
    if output.suffix.lower() == ".pt2":
        return _write_program
    if output.suffix.lower() != ".onnx":
        raise ValueError(f"{output} must end in .onnx for ONNX, in .pt2 for torch.export, or in .c for C.")
    if missing := [name for name in ("onnx", "onnxscript", "onnxruntime") if importlib.util.find_spec(name) is None]:
        raise ValueError(f"Writing and checking ONNX needs more packages: pip install {' '.join(missing)}")
    return _write_onnx


def _write_program(
    program: ExportedProgram, example: Mapping[str, Tensor], results: list[str], notes: Mapping[str, Any], file: Path
) -> Stepper:
    torch.export.save(program, file, extra_files={"liegrad": json.dumps(notes)})
    module = torch.export.load(file).module()
    return lambda given: module(**given)


def _write_onnx(
    program: ExportedProgram, example: Mapping[str, Tensor], results: list[str], notes: Mapping[str, Any], file: Path
) -> Stepper:
    import onnxruntime

    for name in ("torch.onnx", "onnxscript", "onnx_ir"):  # they report each operator that they leave alone
        logging.getLogger(name).setLevel(logging.ERROR)
    converted: Any = torch.onnx.export(program, input_names=list(example), output_names=results, verbose=False)
    graph = converted.model.graph
    converted.rename_axes({str(graph.inputs[0].shape[0]): "batch"})
    for node in graph.all_nodes():  # stack traces, with this machine's paths
        node.metadata_props.clear()
    converted.model.metadata_props["liegrad"] = json.dumps(notes)
    converted.save(file, external_data=False)
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(str(file), options, providers=["CPUExecutionProvider"])

    def run(given: dict[str, Tensor]) -> dict[str, Tensor]:
        found = session.run(results, {name: part.numpy() for name, part in given.items()})
        return dict(zip(results, map(torch.from_numpy, found), strict=True))

    return run
