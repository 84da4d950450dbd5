"""One file for each control law."""

from titrant.controllers.alumina import alumina_controller, alumina_ideal_loop
from titrant.controllers.pid import add_pid, pid

__all__ = ["add_pid", "alumina_controller", "alumina_ideal_loop", "pid"]
