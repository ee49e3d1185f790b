"""The topics that can be chosen from, and the log of what was chosen."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Protocol

from mcvo.errors import InputError
from mcvo.formats.bags import Topic
from mcvo.formats.bags.names import without_transport


class TopicSource(Protocol):
    """A bag, or the topics of a running graph."""

    @property
    def path(self) -> object:
        """The source's name in messages to the user."""

    @property
    def counts(self) -> Counter[Topic]:
        """The number of messages on each topic, or 1 where that is not known."""

    def topics(self, *kinds: str) -> list[Topic]:
        """Return the topics of some message types (named without package), in natural order."""

    def messages(self, topic: Topic) -> Iterator[Any]:
        """Yield a topic's messages, as far as they can be inspected beforehand."""


class SelectionLog:
    """A record of which sources are read, which are not and why, and of warnings."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._taken: list[str] = []
        self._skipped = defaultdict[str, list[str]](list)

    def add_selected(self, sensor: str, *sources: object) -> None:
        """Record the topics or files that a sensor is read from."""
        names = (source.name if isinstance(source, Topic) else str(source) for source in sources)
        self._taken.append(f"{sensor} from {' and '.join(names)}")

    def add_skipped(self, topics: Iterable[Topic], reason: str) -> None:
        """Record topics that are not read, and the reason."""
        for topic in topics:
            self._skipped[reason].append(topic.name)

    @property
    def lines(self) -> list[str]:
        """The lines that tell the user what is read and what is not."""
        taken = [f"reading {', '.join(self._taken)}"] if self._taken else []
        others = self._skipped.items()
        return taken + [f"not reading {', '.join(names)}: {reason}" for reason, names in others]


def matching_topics(topics: Sequence[Topic], name: str) -> list[Topic]:
    """Return the topic of a name, then those that differ from it only in their image transport."""
    stem = without_transport(name)
    found = [topic for topic in topics if without_transport(topic.name) == stem]
    return sorted(found, key=lambda topic: topic.name.strip("/") != name.strip("/"))


def require_topic(source: TopicSource, name: str, *kinds: str) -> Topic:
    """Return the topic that a user asked for, or raise InputError with those that exist."""
    found = matching_topics(source.topics(*kinds), name)
    if found:
        return found[0]
    raise InputError(
        f"{source.path} has no {' or '.join(kinds)} on {name}; "
        f"{describe_available(source, kinds, name)}"
    )


def describe_available(source: TopicSource, kinds: Sequence[str], *wanted: str) -> str:
    """Describe what a source has in place of the `wanted` topics, for an error message."""
    for name in wanted:
        unreadable = matching_topics(list(source.counts), name)
        if unreadable:
            return f"{unreadable[0].name} is a {unreadable[0].kind}, which mcvo cannot read as that"
    fitting = source.topics(*kinds)
    if fitting:
        return f"it has {', '.join(topic.name for topic in fitting)}"
    names = ", ".join(sorted(topic.name for topic in source.counts))
    return f"it has only {names or 'empty topics'}"
