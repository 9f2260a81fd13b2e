import numpy as np

from onlinekrig.field.sites import Sites, pack_parts, part_width


def test_the_accessors_return_what_was_packed(rng):
    weights, responses = rng.normal(size=(4, 2)), rng.integers(-1, 3, (4, 2))
    offsets, orders, half_widths = rng.random((3, 4, 2, 3))
    parts = pack_parts(weights, responses, offsets, orders, half_widths)
    sites = Sites(rng.random((4, 3)), np.zeros(4, np.int32), parts)
    assert parts.shape == (4, 2, part_width(3))
    np.testing.assert_array_equal(sites.weights, weights)
    np.testing.assert_array_equal(sites.named_responses, responses)
    np.testing.assert_array_equal(sites.offsets, offsets)
    np.testing.assert_array_equal(sites.orders, orders)
    np.testing.assert_array_equal(sites.half_widths, half_widths)
