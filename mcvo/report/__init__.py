"""Self-contained HTML pages. `page` and `charts` are the parts that all reports share."""

from mcvo.report.accuracy import evaluation_report
from mcvo.report.run import run_report

__all__ = ["evaluation_report", "run_report"]
