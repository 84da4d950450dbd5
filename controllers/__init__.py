"""One file for each control law."""

from titrant.controllers.alumina import alumina_controller, alumina_ideal_loop
from titrant.controllers.batch_filters import PAPER_FILTERS, BatchFilters
from titrant.controllers.ekf import Ekf, add_ekf, ekf
from titrant.controllers.ilc import Ilc
from titrant.controllers.inmpc import Bmpc, Inmpc
from titrant.controllers.internal_model import InternalModel
from titrant.controllers.learning import Learner, run_batches
from titrant.controllers.nmpc import nmpc
from titrant.controllers.pid import add_pid, pid
from titrant.controllers.precipitation import precipitation_controller, precipitation_pi
from titrant.controllers.recycle import recycle_controller, recycle_ideal_loop
from titrant.controllers.tanning import tanning_nmpc, tanning_pi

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
