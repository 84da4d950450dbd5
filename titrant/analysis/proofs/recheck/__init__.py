"""Checks a certificate on `mpmath.iv`. It shares no arithmetic or calculus with the prover."""

from titrant.analysis.proofs.bounds import Verdict
from titrant.core.files import PathLike


def check_certificate(path: PathLike) -> Verdict:
    """Check the certificate at `path` again. "refuted" means that it does not show what it says."""
    from titrant.analysis.proofs.recheck.check import check

    return check(path)
