"""Reports, their pages, and models typeset for people to read."""

# These supply the hooks behind str(model) and Robustness.report().
from titrant.reporting import display, robustness_report  # noqa: F401
