"""What stored files know of this package's insides. Add to this file, and never take from it.

Pickles of release 0.1.0 name private modules. Exported programs name ops and list their arguments.
"""

from __future__ import annotations

import sys
from types import ModuleType

import torch

_START = "factors start_x start_dual"
_SETTINGS = "tol max_iter unrolled checkpoint backward_tol backward_max_iter on_failure fused"
_AXES = "ndim first_axis_weight second_axis_weight third_axis_weight"
_TV = "periodic isotropic coupled linearized"
OP_ARGUMENTS = {
    "tv_denoise": f"input weight {_START} {_AXES} {_TV} schedule",
    "tv_denoise_fixed": f"input weight {_START} {_AXES} {_TV} schedule method per_axis lower upper "
    "output",
    "qp": f"Q c A b G h lower upper {_START} schedule data_eps intercept",
    "sparse_qp": "Q c A b G h lower upper data_eps Q_places A_places G_places",
    "elastic_net_svm": f"features labels l1 l2 {_START} schedule data_eps intercept",
}

_OLD_MODULES = {  # per public module, the private ones that held its classes in 0.1.0
    "": "_solution _layers _layers.general _layers.qp _layers.svm _layers.tv_denoise "
    "_layers.tv_reconstruct",
    ".terms": "_base _callables _losses _nuclear _penalties _quadratic _sets",
    ".operators": "_base _composite _diagonal _matrix _stencil",
    ".schedules": "_accelerated _constant _learned",
}


def op_arguments(name: str) -> list[str]:
    """The arguments of the op of that name, in the order in which exported programs pass them."""
    last = f"schedule {_START}" if name == "sparse_qp" else ""
    return f"{OP_ARGUMENTS[name]} {_SETTINGS} {last}".split()


def publish(package: str) -> None:
    """Make public classes pickle under their public names, and old names lead to them."""
    for suffix, modules in _OLD_MODULES.items():
        public = sys.modules[package + suffix]
        classes = [c for c in map(vars(public).get, public.__all__) if isinstance(c, type)]
        paths = [f"{public.__name__}.{module}" for module in modules.split()]
        for cls in classes:
            cls.__module__ = public.__name__
        for path in paths:
            if path not in sys.modules:
                sys.modules[path] = ModuleType(path)
                vars(sys.modules[path]).update({cls.__name__: cls for cls in classes})
        # Users allow a class for `weights_only` by the name that it has now.
        old = [(cls, f"{path}.{cls.__name__}") for path in paths for cls in classes]
        torch.serialization.add_safe_globals(old)  # type: ignore[arg-type]
