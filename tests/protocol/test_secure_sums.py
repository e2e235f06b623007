"""The fixed point and the masks, without any socket."""

from fractions import Fraction
from functools import reduce
from itertools import combinations
from unittest import mock

import numpy as np
import pytest
from nacl.public import PrivateKey
from scipy import stats

from anylag.common.errors import RunError
from anylag.optim.double_double import cholesky, gram
from anylag.optim.sums import Query, Sums
from anylag.protocol.secure import fixed_point
from anylag.protocol.secure.masks import Masks, Overflow, encode_share, uncover
from anylag.protocol.secure.sums import MaskedSums


def seeded_sites(count):
    secrets = [PrivateKey(np.random.default_rng(seed).bytes(32)) for seed in range(count)]
    with mock.patch.object(PrivateKey, "generate", side_effect=secrets):
        return [Masks() for _ in secrets]


def cover_all(sites, terms, label=b"1"):
    keys = [site.key for site in sites]
    return [
        site.cover(encode_share(own, len(sites)), len(own), keys, label)
        for site, own in zip(sites, terms, strict=True)
    ]


def total_of(covered):
    return reduce(fixed_point.add, covered)


def uniformity(masked):
    """The least p-value of χ² tests on each of a number's 32 bytes, and on neighbours' steps."""
    table = np.frombuffer(masked, np.uint8).reshape(-1, fixed_point.BYTES)
    samples = (*table.T, *np.diff(table, axis=0).T)
    return min(stats.chisquare(np.bincount(own, minlength=256)).pvalue for own in samples)


@pytest.mark.parametrize("seed", range(5))
def test_the_total_is_the_exact_sum_for_any_signs_and_sizes(seed):
    rng = np.random.default_rng(seed)
    terms = rng.normal(size=(5, 200)) * 10.0 ** rng.integers(-15, 36, (5, 200))
    terms[:, :3], terms[1, 3:50] = 0, -terms[0, 3:50]
    total = fixed_point.decode(uncover(total_of(cover_all(seeded_sites(5), terms)), 5), 200)
    exact = [float(sum(map(Fraction, column))) for column in terms.T]
    np.testing.assert_allclose(total, exact, rtol=4e-16, atol=0)


def test_one_sites_terms_and_every_partial_sum_look_uniform_and_only_the_total_does_not():
    covered = cover_all(seeded_sites(4), np.arange(4.0)[:, None] + np.zeros(4000))
    for size in (1, 2, 3):
        for some in combinations(covered, size):
            assert uniformity(total_of(some)) > 1e-5  # about 900 tests in all
            with pytest.raises(RunError, match="do not cancel"):
                uncover(total_of(some), size)
    assert uniformity(total_of(covered)) == 0


def test_the_same_terms_under_another_label_share_no_mask():
    sites, terms = seeded_sites(3), np.ones((3, 4000))
    first, second = (cover_all(sites, terms, label)[0] for label in (b"1", b"2"))
    difference = int.from_bytes(first, "little") - int.from_bytes(second, "little")
    assert uniformity(fixed_point.to_bytes(difference, 4001)) > 1e-5


def test_a_label_is_masked_once():
    cover_all(sites := seeded_sites(3), np.ones((3, 2)))
    with pytest.raises(RunError, match="a mask twice"):
        cover_all(sites[::-1], np.zeros((3, 2)))


def test_a_site_masks_nothing_without_two_other_keys_and_its_own():
    a, b, c, d = seeded_sites(4)
    for others in ([a], [a, b], [a, b, b], [b, c, d]):
        with pytest.raises(RunError, match="keys of 3 sites"):
            a.cover(0, 1, [site.key for site in others], b"1")


def test_sites_that_were_asked_different_things_give_no_total():
    sites, terms = seeded_sites(3), np.ones((3, 2))
    mixed = [*cover_all(sites, terms, b"1")[:2], cover_all(sites, terms, b"2")[2]]
    with pytest.raises(RunError, match="do not cancel"):
        uncover(total_of(mixed), 3)


@pytest.mark.parametrize("value", [6e37, -6e37, 1e300, np.inf, np.nan])
def test_a_term_that_could_overflow_the_total_is_an_error(value):
    with pytest.raises(Overflow):
        encode_share(np.array([1.0, value]), 3)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_terms_that_are_taken_add_up_without_wrapping(sign):
    largest = sign * np.nextafter(fixed_point.LARGEST / 6, 0)
    total = uncover(total_of(cover_all(seeded_sites(3), np.full((3, 2), largest))), 3)
    assert fixed_point.decode(total, 2) == pytest.approx([3 * largest] * 2, rel=1e-15)


def test_a_trial_point_that_overflows_at_one_site_lays_no_others_sum_bare():
    sites, query = seeded_sites(3), Query(np.zeros(4000), is_trial=True)
    keys = tuple(site.key for site in sites)
    sums = [MaskedSums(site, keys, 1, b"") for site in sites]
    terms = [Sums(value, 0.0, np.ones(4000)) for value in (1.0, 2.0, 1e60)]
    total = total_of(own.cover(term, query, b"1") for own, term in zip(sums, terms, strict=True))
    assert sums[0].uncover(total, query).undefined == 1
    assert uniformity(total) > 1e-12  # the noise is the system's, and has no seed
    with pytest.raises(Overflow):
        sums[2].cover(terms[2], Query(query.x), b"2")


def test_a_square_root_survives_its_square_where_float64_would_lose_it():
    rows = np.vander(np.linspace(0, 1, 50), 14)
    root = np.linalg.qr(rows, mode="r")
    root *= np.sign(root.diagonal())[:, None]
    assert np.linalg.cond(root) > 1e9
    np.testing.assert_allclose(cholesky(*gram(root), 0.0), root, rtol=1e-10, atol=1e-20)
