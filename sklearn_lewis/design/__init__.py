"""Experimental designs, from the uniform one at p=2 to the D-optimal one at p=inf."""

from ._design import Design, lewis_design
from ._display import DesignPathDisplay, FailureCurvesDisplay
from ._failure import FailureCurves, failure_curves
from ._path import DesignPath, design_path
from ._runs import select_runs
from ._volume import volume_sample

__all__ = [
    "Design",
    "DesignPath",
    "DesignPathDisplay",
    "FailureCurves",
    "FailureCurvesDisplay",
    "design_path",
    "failure_curves",
    "lewis_design",
    "select_runs",
    "volume_sample",
]
