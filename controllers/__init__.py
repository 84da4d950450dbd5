"""One file for each control law."""

from titrant.controllers.ekf import Ekf, add_ekf, ekf
from titrant.controllers.internal_model import InternalModel
from titrant.controllers.learning.batch_filters import PAPER_FILTERS, BatchFilters
from titrant.controllers.learning.ilc import Ilc
from titrant.controllers.learning.inmpc import Bmpc, Inmpc
from titrant.controllers.learning.learner import Learner, run_batches
from titrant.controllers.nmpc import nmpc
from titrant.controllers.papers.alumina import alumina_controller, alumina_ideal_loop
from titrant.controllers.papers.precipitation import precipitation_controller, precipitation_pi
from titrant.controllers.papers.recycle import recycle_controller, recycle_ideal_loop
from titrant.controllers.papers.tanning import tanning_nmpc, tanning_pi
from titrant.controllers.pid import add_pid, pid

__all__ = [
    "PAPER_FILTERS",
    "BatchFilters",
    "Bmpc",
    "Ekf",
    "Ilc",
    "Inmpc",
    "InternalModel",
    "Learner",
    "add_ekf",
    "add_pid",
    "alumina_controller",
    "alumina_ideal_loop",
    "ekf",
    "nmpc",
    "pid",
    "precipitation_controller",
    "precipitation_pi",
    "recycle_controller",
    "recycle_ideal_loop",
    "run_batches",
    "tanning_nmpc",
    "tanning_pi",
]
