"""The paths that modules had up to release 0.3.

Programs import them, pickles name them, and the keys of stored fits are made from them. So each
old path still imports, and a module keeps its old name within those keys.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

# Modules that kept their names, by their old and their new package.
_REFILED = {
    ("correction", "design"): "study forward held_out lean residuals",
    ("correction", "diagnostics"): "few_units cross_checks",
    ("correction", "estimation"): (
        "assessment bias blind_spots combination estimates intervals roc sampling"
    ),
    ("correction", "generator"): "recipes adjustment count_checks simulator moments",
    ("correction", "generator.copula"): "marginals row_pairs look_alikes",
    ("correction", "pipeline"): "fold_fits stopping tracking",
    ("correction", "twins"): "bootstrap linearisation methods",
    ("effects", "design"): "folds fold_checks balancing time_order overlap",
    ("effects", "effects.clusters"): "slopes",
    ("effects", "effects.space"): (
        "geometry field_root targets target_checks target_map distance_matching distances "
        "nested_regions pieces"
    ),
    ("effects", "effects.time"): "series times",
    ("learners", "fitting"): (
        "protocol capabilities trouble running parallel process_state progress mistaken_means "
        "cache shipping"
    ),
    ("learners.cache", "fitting.cache"): "context entries fingerprint origins store",
    ("learners.net", "learners.net.checks"): "monitoring",
    ("learners.net", "learners.net.feeding"): (
        "feeder readers calling augmenting channels_last outputs last_layer"
    ),
    ("learners.net", "learners.net.stacking"): "ensemble substacks",
    ("learners.shipping", "fitting.shipping"): "dask_plugins packing shipment",
    ("lightning", "lightning.callback"): (
        "context blocked_fits split state twins first_batch validation_check"
    ),
    ("lightning", "lightning.checks"): "step_record row_search",
    ("lightning", "lightning.copies"): "copying copy_trainer module_copy isolation references",
    ("lightning", "lightning.learner"): "fit_data fit_trainer label_form module_fit",
    ("results", "pipeline"): "reporting",
}
_RENAMED = {
    "correction": "pipeline",
    "correction.copula_fit": "generator.copula.fit",
    "correction.diagnostics": "diagnostics.fits",
    "correction.findings": "findings.finding",
    "correction.generator": "generator.model",
    "correction.methods.hot_start": "twins.methods",
    "correction.methods.last_layer": "twins.methods",
    "correction.methods.refit": "twins.methods",
    "correction.pipeline": "pipeline.procedure",
    "effects.clusters": "effects.clusters.effect",
    "effects.spatial": "effects.space.effect",
    "effects.temporal": "effects.time.effect",
    "learners.net.link_check": "learners.net.checks.link",
    "learners.net.stacking": "learners.net.stacking.trials",
    "lightning.callback": "lightning.callback.corrected_cv",
    "lightning.learner": "lightning.learner.lightning_learner",
    "lightning.sampling": "lightning.batching",
    "lightning.setup_checks": "lightning.checks.setup",
    "lightning.step_check": "lightning.checks.steps",
}
# Names that a pickle may hold, and that are no longer in the module that took the old one's place.
_REPLACED = {
    "correction.methods.hot_start": {"HotStart": "twins.methods:Method.HOT_START"},
    "correction.methods.last_layer": {"LastLayer": "twins.methods:Method.LAST_LAYER"},
    "correction.methods.refit": {"Refit": "twins.methods:Method.REFIT"},
    "learners.trouble": {"Trouble": "moved:_Phrase"},
}

NEW_PATHS = {
    f"cvc_torch.{old}.{name}": f"cvc_torch.{new}.{name}"
    for (old, new), names in _REFILED.items()
    for name in names.split()
} | {f"cvc_torch.{old}": f"cvc_torch.{new}" for old, new in _RENAMED.items()}
_OLD_PATHS = {new: old for old, new in NEW_PATHS.items()}


def first_path(module: str) -> str:
    """The path under which a module was first released."""
    return _OLD_PATHS.get(module, module)


class _Phrase(str):
    """Stands for a pickled trouble, which had attributes beside its text."""


class _OldPaths(MetaPathFinder, Loader):
    """Imports an old path as a module with the names of the new one."""

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self, is_package=True) if fullname in NEW_PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        for name, value in vars(import_module(NEW_PATHS[module.__name__])).items():
            if not name.startswith("__"):
                setattr(module, name, value)
        for name, place in _REPLACED.get(module.__name__.removeprefix("cvc_torch."), {}).items():
            setattr(module, name, resolve_name(f"cvc_torch.{place}"))


def serve_old_paths() -> None:
    """Python asks this finder last, so only for a module that it has not found."""
    sys.meta_path.append(_OldPaths())
