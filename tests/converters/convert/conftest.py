from functools import cache

import pytest

from convert_networks import build, convert, save


@pytest.fixture(scope="session")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("networks")
    return cache(lambda name: save(build(name), folder / f"{name}.keras"))


@pytest.fixture(scope="session")
def converted(network):
    """A conversion whatever its parity, so that tests judge it on rows of their own."""

    @cache
    def conversion(name, to, quantize, activations=None):
        return convert(
            network(name).path, f"out.{to}", quantize=quantize, activations=activations, min_agreement=0
        )

    return conversion
