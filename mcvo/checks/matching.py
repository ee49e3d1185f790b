"""The names of `mcvo.geometry.matching`, where released programs import them."""

from mcvo.geometry.matching import Matches, Picture, match

__all__ = ["Matches", "Picture", "match"]
