import itertools

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from tests.helpers import dense, normal


@st.composite
def geometries(draw):
    shape = draw(st.lists(st.integers(1, 6), min_size=1, max_size=3))
    patch = [draw(st.integers(1, min(n, 3))) for n in shape]
    options = {
        "stride": [draw(st.integers(1, p)) for p in patch],
        "boundary": draw(st.sampled_from(["valid", "periodic", "reflect"])),
        "jitter": draw(st.none() | st.integers(0, 9)),
    }
    return shape, patch, options


def plain_matrix(P, boundary):
    rows = []
    for position, step in itertools.product(P.positions, np.ndindex(P.patch_shape)):
        pixel, shape = position + step, np.array(P.dims)
        if boundary == "periodic":
            pixel %= shape
        if boundary == "reflect":
            pixel = np.where(pixel < 0, -pixel - 1, np.minimum(pixel, 2 * shape - 1 - pixel))
        rows.append(np.ravel_multi_index(pixel, P.dims))
    return np.eye(P.shape[1])[rows]


@given(geometries())
def test_p_and_q_match_their_dense_matrices(geometry):
    shape, patch, options = geometry
    P = po.PatchExtraction(shape, patch, **options)
    Q = po.PatchSynthesis(P)
    matrix = plain_matrix(P, options["boundary"])
    assert_array_equal(dense(P), matrix)
    assert_array_equal(dense(P, adjoint=True), matrix.T)
    assert_array_equal(P.tosparse().toarray(), matrix)
    assert_array_equal(np.diag(P.counts.ravel()), matrix.T @ matrix)
    assert P.counts.min() >= 1
    for ours in dense(Q), dense(Q, adjoint=True).T, Q.tosparse().toarray():
        assert_allclose(ours, np.linalg.pinv(matrix), atol=1e-12)
    assert_allclose(dense(Q @ P), np.eye(P.shape[1]), atol=1e-12)
    assert_allclose(dense(Q @ Q.H), np.diag(1 / P.counts.ravel()), atol=1e-12)


@given(
    st.integers(8, 40),
    st.integers(1, 8),
    st.integers(0, 99),
    st.sampled_from(["valid", "periodic"]),
)
def test_jitter_covers_every_pixel(side, stride, seed, boundary):
    assert po.PatchExtraction(
        (side, 23), 8, stride=stride, jitter=seed, boundary=boundary
    ).counts.all()


def test_jitter_moves_patches_and_follows_its_seed():
    a, b, c = (po.PatchExtraction((40, 40), 8, stride=4, jitter=s).positions for s in (0, 0, 1))
    assert_array_equal(a, b)
    assert (a != c).any(axis=1).mean() > 0.7


def test_figueiredos_four_samples():
    Q = dense(po.PatchSynthesis(po.PatchExtraction(4, 2, boundary="periodic")))
    blocks = [
        [1, 0, 0, 0, 0, 0, 0, 1],
        [0, 1, 1, 0, 0, 0, 0, 0],
        [0, 0, 0, 1, 1, 0, 0, 0],
        [0, 0, 0, 0, 0, 1, 1, 0],
    ]
    assert_array_equal(Q, np.array(blocks) / 2)
    assert_array_equal(Q @ Q.T, np.eye(4) / 2)


@pytest.mark.parametrize(("stride", "is_identity"), [(1, False), (2, True)])
def test_pq_is_a_projector_and_the_identity_only_without_overlap(stride, is_identity):
    P = po.PatchExtraction((4, 6), 2, stride=stride)
    PQ = dense(P @ po.PatchSynthesis(P))
    assert_allclose(PQ @ PQ, PQ, atol=1e-12)
    assert np.allclose(PQ, np.eye(len(PQ))) == is_identity


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_long_rows_keep_their_type(dtype):
    image = normal(5, 50) + (1j * normal(5, 50, seed=1) if np.dtype(dtype).kind == "c" else 0)
    image = image.astype(dtype)
    P = po.PatchExtraction(image.shape, (2, 37))
    patches = P @ image
    assert_array_equal(
        patches, np.lib.stride_tricks.sliding_window_view(image, (2, 37)).reshape(-1, 74)
    )
    back = po.PatchSynthesis(P) @ patches
    assert patches.dtype == back.dtype == dtype
    assert_allclose(back, image, rtol=1e-5)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_patches_span_the_channels(axis):
    image = np.moveaxis(normal(5, 6, 3), -1, axis)
    P = po.PatchExtraction(
        image.shape, 2, channel_axis=axis, positions=[[3, 1]], boundary="reflect"
    )
    assert_array_equal(
        (P @ image)[0], np.moveaxis(np.moveaxis(image, axis, -1)[3:, 1:3], -1, axis).ravel()
    )


@pytest.mark.parametrize("shape", [(2, 3), (9,), (9, 1), (9, 6)])
def test_weighted_synthesis(shape):
    P = po.PatchExtraction((4, 5), (2, 3))
    weights = np.exp(normal(*shape))
    Q = po.PatchSynthesis(P, weights=weights)
    full = np.broadcast_to(weights.reshape((1, 6) if shape == (2, 3) else (9, -1)), (9, 6)).ravel()
    expected = np.linalg.solve(dense(P).T * full @ dense(P), dense(P).T * full)
    for ours in dense(Q), dense(Q, adjoint=True).T, Q.tosparse().toarray():
        assert_allclose(ours, expected, atol=1e-12)
    assert_allclose(np.diag(Q.cogram_diagonal()), expected @ expected.T, atol=1e-12)


def test_other_libraries_solve_with_p():
    P = po.PatchExtraction((7, 9), 3, stride=2, boundary="reflect")
    patches = normal(P.shape[0])
    expected = po.PatchSynthesis(P) @ patches
    assert pylops.utils.dottest(P)
    assert_allclose(scipy.sparse.linalg.lsqr(P, patches, atol=1e-12, btol=1e-12)[0], expected)
    assert_allclose(
        pylops.optimization.basic.cgls(P, patches, niter=30, tol=1e-20)[0].ravel(), expected
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patch_shape": 6}, r"\(6, 6\) do not fit .* \(5, 7\)"),
        ({"stride": 4}, "skip pixels"),
        ({"stride": 0}, "at least 1"),
        ({"patch_shape": (2, 2, 2)}, "each of 2 axes"),
        ({"boundary": "zero"}, "one of"),
        ({"positions": [[3, 0]]}, "from 0 to 2"),
        ({"positions": [[0.5, 0]]}, "integers"),
        ({"positions": [[0, 0]], "stride": 2}, "replaces the grid"),
        ({"channel_axis": 2}, "no axis"),
    ],
)
def test_bad_geometry(options, message):
    with pytest.raises(ValueError, match=message):
        po.PatchExtraction((5, 7), **{"patch_shape": 3} | options)


def test_synthesis_needs_every_pixel_covered():
    with pytest.raises(ValueError, match="3 pixels lie in no patch"):
        po.PatchSynthesis(po.PatchExtraction(5, 2, positions=[0]))
