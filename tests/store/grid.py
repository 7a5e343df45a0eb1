"""The grid that the tests of stores share."""

import json
import warnings

import xarray as xr

GRID = {
    "instances": ["pricing", "pricing-ample"],
    "policies": ["primal-dual"],
    "horizons": [300, 2000],
    "seeds": 70,
}
CHUNKS = 4 * 5


def as_toml(grid):
    return "".join(f"{key} = {json.dumps(value)}\n" for key, value in grid.items())


def assert_same(results, reference):
    xr.testing.assert_equal(results.load(), reference)


def with_words(function, *arguments, **options):
    """The result, and all that was said in warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, " ".join(str(warning.message) for warning in caught)
