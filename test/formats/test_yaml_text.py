import pytest

from mcvo.errors import InputError
from mcvo.formats import limits
from mcvo.formats.text.yaml_text import parse_yaml, yaml_text


def test_numbers_are_decimal():
    found = parse_yaml("[045, -010, 089, 0x1F, 1_000, 045.5, 1e-3, 1:30, 2024-13-45]", "text")
    assert found == [45, -10, 89, 31, 1000, 45.5, 0.001, "1:30", "2024-13-45"]
    assert [type(value) for value in found[:5]] == [int] * 5


def test_text_that_looks_like_a_number_survives():
    content = {"names": ["045", "089", "1e3", "1:30", "no"], "numbers": [45, 1e-5, 1e22]}
    assert parse_yaml(yaml_text(content), "text") == content


@pytest.mark.parametrize(
    "text",
    [
        "a:\n" + "\t- 1\n" * limits.MAX_VALUES,
        f"a: &a {'x' * 100_000}\nb: [{'*a, ' * 100}]",
    ],
    ids=["many values", "long text many times"],
)
def test_too_many_values_are_refused_by_their_limit(text):
    with pytest.raises(InputError, match=r"^text expands past the limit of 50000 values"):
        parse_yaml(text, "text")
