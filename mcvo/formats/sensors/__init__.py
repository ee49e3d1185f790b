"""Choose the topics of a rig's sensors, and convert their messages to measurements.

Bags and the live graph are treated alike: each is a `TopicSource`.
"""
