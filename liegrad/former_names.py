"""The one table of modules that have moved. Their former names go on working in imports, pickles and `_target_`s."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# A released module that is gone, and the modules that hold its names now. A former package needs a row too.
MOVED = {
    "liegrad.data.cells": ["liegrad.data.files.text.cells"],
    "liegrad.data.charged_bodies": ["liegrad.data.simulated.charged_bodies"],
    "liegrad.data.clock": ["liegrad.data.files.clock"],
    "liegrad.data.decoding": ["liegrad.data.files.text.decoding"],
    "liegrad.data.folders": ["liegrad.data.files.folders"],
    "liegrad.data.heavy_top": ["liegrad.data.simulated.heavy_top"],
    "liegrad.data.layout": ["liegrad.data.files.text.layout"],
    "liegrad.data.motive": ["liegrad.data.files.formats.motive"],
    "liegrad.data.names": ["liegrad.data.files.names"],
    "liegrad.data.npz_table": ["liegrad.data.files.array_table"],
    "liegrad.data.options": ["liegrad.data.files.options"],
    "liegrad.data.orientation": ["liegrad.data.files.orientation"],
    "liegrad.data.pieces": ["liegrad.data.files.pieces"],
    "liegrad.data.reader": ["liegrad.data.files.reader"],
    "liegrad.data.recording": ["liegrad.data.files.recording"],
    "liegrad.data.report": ["liegrad.data.files.report"],
    "liegrad.data.roles": ["liegrad.data.files.roles"],
    "liegrad.data.row_filter": ["liegrad.data.files.row_filter"],
    "liegrad.data.table": ["liegrad.data.files.table"],
    "liegrad.data.text_table": ["liegrad.data.files.text.table"],
    "liegrad.data.tumbling": ["liegrad.data.simulated.tumbling"],
    "liegrad.data.units": ["liegrad.data.files.units"],
    "liegrad.data.velocities": ["liegrad.data.files.velocities"],
    "liegrad.data.writer": ["liegrad.data.files.writer"],
    "liegrad.training.checkpoint": ["liegrad.models.checkpoint"],
    "liegrad.training.cli": ["liegrad.cli"],
    "liegrad.training.constant_velocity": ["liegrad.training.tasks.dynamics.constant_velocity"],
    "liegrad.training.datamodule": ["liegrad.training.tasks.dynamics.datamodule"],
    "liegrad.training.fit": ["liegrad.training.tasks.dynamics.fit"],
    "liegrad.training.hamiltonian": ["liegrad.models.hamiltonian", "liegrad.training.tasks.dynamics.energy"],
    "liegrad.training.inference": ["liegrad.training.tasks.dynamics.inference"],
    "liegrad.training.latent_model": ["liegrad.models.latent"],
    "liegrad.training.launch": ["liegrad.cli.launch"],
    "liegrad.training.loss": ["liegrad.training.tasks.dynamics.loss"],
    "liegrad.training.many_body": ["liegrad.models.many_body"],
    "liegrad.training.mistakes": ["liegrad.cli.mistakes"],
    "liegrad.training.models": ["liegrad.models.field"],
    "liegrad.training.module": ["liegrad.training.tasks.dynamics.module"],
    "liegrad.training.nanodrone": ["liegrad.training.tasks.dynamics.nanodrone"],
    "liegrad.training.optimisation": ["liegrad.training.tasks.optimisation"],
    "liegrad.training.plots": ["liegrad.training.tasks.dynamics.plots"],
    "liegrad.training.scores": ["liegrad.training.tasks.dynamics.scores"],
    "liegrad.training.sources": ["liegrad.training.tasks.dynamics.sources"],
}


def current_name(target: str) -> str:
    """The present dotted name of a class or function; ``target`` itself unless its module has moved."""
    module, _, name = target.rpartition(".")
    homes = (home for home in MOVED.get(module, ()) if hasattr(importlib.import_module(home), name))
    return f"{next(homes, module)}.{name}" if module else target


class _FormerModules:
    """Finds and loads a former module, as a namespace with the names of its successors."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=any(other.startswith(f"{name}.") for other in MOVED))  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in reversed(MOVED[module.__name__]):
            names = vars(importlib.import_module(home))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})


sys.meta_path.insert(0, _FormerModules())  # first, or a leftover __pycache__ folder would pass for the package
