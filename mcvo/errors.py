"""The exception for invalid user input, as opposed to a bug."""


class InputError(Exception):
    """A mistake in a file or an argument. The message is one line: where, what, and the remedy."""
