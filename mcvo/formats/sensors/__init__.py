"""Which topics carry a rig's sensors, and their messages as measurements.

Bags and the live graph are treated alike: both are an `TopicSource` of topics.
"""
