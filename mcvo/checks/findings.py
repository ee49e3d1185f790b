"""The result of one check on one camera, pair or sensor."""

from dataclasses import dataclass
from enum import Enum

from mcvo.rig import Rig


class Verdict(Enum):
    """Only a problem is worth a warning."""

    OK = "ok"
    NOTE = "note"
    """Worth knowing, or not to be judged from this data."""
    PROBLEM = "PROBLEM"


@dataclass(frozen=True)
class Finding:
    """`text` gives the figures, and for a problem what to do."""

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
    """Makes the findings of one check in one place."""

    check: str
    where: str

    def ok(self, text: str) -> Finding:
        """Nothing is wrong."""
        return Finding(self.check, self.where, Verdict.OK, text)

    def note(self, text: str) -> Finding:
        """Something is odd but harmless, or could not be checked."""
        return Finding(self.check, self.where, Verdict.NOTE, text)

    def problem(self, text: str) -> Finding:
        """The trajectory will suffer."""
        return Finding(self.check, self.where, Verdict.PROBLEM, text)


def pair_name(rig: Rig, first: int, second: int) -> str:
    """Where a finding about two cameras is."""
    return f"{rig.cameras[first].name}+{rig.cameras[second].name}"
