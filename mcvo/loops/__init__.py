"""Place recognition: which earlier place a keyframe sees, and from where (Heng 2014, IV-B2)."""

from mcvo.loops.places import SAVED
from mcvo.loops.recognizer import Recognizer
from mcvo.loops.verification import Loop

__all__ = ["SAVED", "Loop", "Recognizer"]
