import pytest

from anylag import InputError
from anylag.shards.disclosure.policy import STUDY_POLICY, Policy, read_policy


def read(tmp_path, content, defaults=STUDY_POLICY):
    (tmp_path / "policy.toml").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return read_policy(tmp_path / "policy.toml", defaults)


def test_a_file_changes_only_the_rules_that_it_names(tmp_path):
    text = 'min-count = 5\r\ndeny_columns = ["Größe", 3]\r\nmax_parameters_per_row = inf\r\n'
    expected = Policy(deny_columns=("Größe", "3"), min_rows=10, min_count=5, min_sites=3)
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        assert read(tmp_path, text.encode(encoding)) == expected


def test_an_empty_list_of_allowed_columns_is_not_the_same_as_none(tmp_path):
    policy = read(tmp_path, "allow_columns = []")
    assert policy.allow_columns == () and "allow_columns = []" in policy.in_words()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("min_cuont = 3", "Did you mean min_count"),
        ("[policy]\nmin_count = 3", "no rule 'policy'"),
        ("min_count = 3\nmin-count = 1", "min_count twice"),
        ("min_count = -1", "a whole number"),
        ("min_count = true", "a whole number"),
        ('min_rows = "10"', "a whole number"),
        ("max_parameters_per_row = nan", "above 0"),
        ('deny_columns = "name"', "a list"),
        ('require_secure_sums = "yes"', "true or false"),
        ("min_count 3", "not valid TOML"),
    ],
)
def test_a_mistake_is_an_error_and_never_a_weaker_policy(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)
