"""What is wrong with a recording or its calibration, and where."""

from mcvo.checks.findings import Finding, Verdict
from mcvo.checks.inspector import Inspector, inspect

__all__ = ["Finding", "Inspector", "Verdict", "inspect"]
