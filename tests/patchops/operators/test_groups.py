import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from tests.helpers import dense, normal


@given(
    st.sampled_from([(70,), (9, 41), (23, 12), (6, 7, 20)]),
    st.integers(1, 4),
    st.integers(3, 20),
    st.integers(1, 3),
    st.sampled_from([0, 0.01]),
    st.none() | st.just(1),
)
def test_matching_finds_what_brute_force_does(shape, size, radius, count, locality, jitter):
    guide = 100 + 5 * normal(*shape)
    G = po.GroupExtraction(
        guide,
        size,
        group_size=count,
        search_radius=radius,
        stride=min(size, 2),
        locality=locality,
        jitter=jitter,
    )
    every = po.PatchExtraction(shape, size)
    patches, places = every @ guide, every.positions
    assert G.counts.all()
    for group, positions in zip(
        (G @ guide).reshape(G.n_patches, count, -1), G.positions, strict=True
    ):

        def costs(values, where, group=group, positions=positions):
            return ((values - group[0]) ** 2).mean(1) + locality * (
                (where - positions[0]) ** 2
            ).sum(1)

        near = np.abs(places - positions[0]).max(1) <= radius
        assert_allclose(
            costs(group, positions), np.sort(costs(patches[near], places[near]))[:count], atol=2e-4
        )


@pytest.mark.parametrize(
    "guide", [np.zeros((30, 30)), np.tile(np.eye(2), (15, 15)), 1e-30 * normal(30, 30)]
)
def test_ties_give_distinct_patches_with_the_reference_first(guide):
    G = po.GroupExtraction(guide, 4, group_size=64, stride=3)
    assert_array_equal(G.positions[:, 0], po.PatchExtraction(guide.shape, 4, stride=3).positions)
    assert all(len(np.unique(group, axis=0)) == 64 for group in G.positions)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_it_is_an_operator_with_a_diagonal_gram(axis):
    guide = normal(5, 6, 2)
    G = po.GroupExtraction(np.moveaxis(guide, -1, axis), 2, group_size=3, channel_axis=axis)
    assert_array_equal(G.positions, po.GroupExtraction(guide.mean(-1), 2, group_size=3).positions)
    matrix = dense(G)
    assert_array_equal(dense(G, adjoint=True), matrix.T)
    assert_array_equal(G.tosparse().toarray(), matrix)
    assert_array_equal(matrix.T @ matrix, np.diag(G.counts.ravel()))
    assert_allclose(dense(po.PatchSynthesis(G) @ G), np.eye(60), atol=1e-12)


def test_a_group_larger_than_its_window_is_refused():
    with pytest.raises(ValueError, match="only 9 patches"):
        po.GroupExtraction(normal(9, 9), 3, group_size=10, search_radius=2)
