"""The capture stage: group late, missing or unsynchronized images into frame sets."""

from mcvo.capture.assembler import Assembler

__all__ = ["Assembler"]
