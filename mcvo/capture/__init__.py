"""Frame sets from unreliable streams."""

from mcvo.capture.assembler import Assembler

__all__ = ["Assembler"]
