"""Place recognition: which earlier place a keyframe sees, and from where (Heng 2014, IV-B2).

A keyframe becomes a place when few of its tracks are in the last one. The descriptors of a new
keyframe vote for places through a hash index, without a vocabulary tree. Candidates are verified by
generalized P3P in RANSAC over all cameras, guided matching and refinement.
`mcvo.backend.pose_graph.loop_closures` then accepts or rejects the loop.
"""

from mcvo.loops.places import SAVED
from mcvo.loops.recognizer import Recognizer
from mcvo.loops.verification import Loop

__all__ = ["SAVED", "Loop", "Recognizer"]
