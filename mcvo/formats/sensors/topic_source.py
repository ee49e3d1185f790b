"""The topics that there are to choose from, and the account of a choice."""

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
        """Its name in messages."""

    @property
    def counts(self) -> Counter[Topic]:
        """The number of messages on each topic, or 1 where that is not known."""

    def topics(self, *kinds: str) -> list[Topic]:
        """Those of some message types, named without their package, in natural order."""

    def messages(self, topic: Topic) -> Iterator[Any]:
        """A topic's messages, as far as they can be looked at beforehand."""


class SelectionLog:
    """What was taken, what was passed over and why, and what the user should check."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._taken: list[str] = []
        self._passed_over = defaultdict[str, list[str]](list)

    def take(self, sensor: str, *sources: object) -> None:
        """Note the topics or files that a sensor is read from."""
        names = (source.name if isinstance(source, Topic) else str(source) for source in sources)
        self._taken.append(f"{sensor} from {' and '.join(names)}")

    def pass_over(self, topics: Iterable[Topic], reason: str) -> None:
        """Note topics that are not read."""
        for topic in topics:
            self._passed_over[reason].append(topic.name)

    @property
    def lines(self) -> list[str]:
        """For the user."""
        taken = [f"reading {', '.join(self._taken)}"] if self._taken else []
        others = self._passed_over.items()
        return taken + [f"not reading {', '.join(names)}: {reason}" for reason, names in others]


def alike(topics: Sequence[Topic], name: str) -> list[Topic]:
    """The topic of a name, then those that differ from it only in their image transport."""
    stem = without_transport(name)
    found = [topic for topic in topics if without_transport(topic.name) == stem]
    return sorted(found, key=lambda topic: topic.name.strip("/") != name.strip("/"))


def named(offer: TopicSource, name: str, *kinds: str) -> Topic:
    """The topic that a user asked for."""
    if found := alike(offer.topics(*kinds), name):
        return found[0]
    raise InputError(
        f"{offer.path} has no {' or '.join(kinds)} on {name}; {listing(offer, kinds, name)}"
    )


def listing(offer: TopicSource, kinds: Sequence[str], *wanted: str) -> str:
    """What there is in place of some `wanted` topics."""
    for name in wanted:
        if unreadable := alike(list(offer.counts), name):
            return f"{unreadable[0].name} is a {unreadable[0].kind}, which mcvo cannot read as that"
    if fitting := offer.topics(*kinds):
        return f"it has {', '.join(topic.name for topic in fitting)}"
    return f"it has only {', '.join(sorted(t.name for t in offer.counts)) or 'empty topics'}"
