"""The result of one check on one camera, pair or sensor."""

from dataclasses import dataclass
from enum import Enum

from mcvo.rig import Rig


class Verdict(Enum):
    """The severity of a finding. Only a problem becomes a warning."""

    OK = "ok"
    NOTE = "note"
    """Worth knowing, or not testable on this data."""
    PROBLEM = "PROBLEM"


@dataclass(frozen=True)
class Finding:
    """The result of one check. `text` gives the figures, and for a problem what to do."""

    check: str
    where: str
    verdict: Verdict
    text: str

    @property
    def is_problem(self) -> bool:
        """Whether it is worth a warning."""
        return self.verdict is Verdict.PROBLEM

    def __str__(self) -> str:
        return f"{self.where}: {self.text}"


@dataclass(frozen=True)
class FindingFactory:
    """Makes the findings of one check on one camera, pair or sensor."""

    check: str
    where: str

    def ok(self, text: str) -> Finding:
        """Return a finding that nothing is wrong."""
        return Finding(self.check, self.where, Verdict.OK, text)

    def note(self, text: str) -> Finding:
        """Return a finding that something is odd but harmless, or could not be checked."""
        return Finding(self.check, self.where, Verdict.NOTE, text)

    def problem(self, text: str) -> Finding:
        """Return a finding of something that will degrade the trajectory."""
        return Finding(self.check, self.where, Verdict.PROBLEM, text)


def pair_name(rig: Rig, first: int, second: int) -> str:
    """Return the `Finding.where` of two cameras, such as cam0+cam1."""
    return f"{rig.cameras[first].name}+{rig.cameras[second].name}"
