import numpy as np
import pytest

from cosim.network.laws import Laws


def random_laws(rng, count):
    return Laws(np.sort(rng.uniform(0.5, 1.2, (count, 3))), rng.normal(size=(count, 4, 4)), rng.uniform(0.3, 4, count))


def test_an_enclosure_holds_every_value_and_little_else():
    rng = np.random.default_rng(0)
    laws, low, slope = random_laws(rng, 300), rng.uniform(0.4, 1.1, 300), rng.normal(size=300)
    high = low + rng.uniform(0, 0.3, 300)
    values = np.array([laws.evaluate(m)[0] - slope * m for m in np.linspace(low, high, 3000)])
    least, most = laws.enclose(low, high, slope)

    assert (least <= values.min(axis=0) + 1e-12).all() and (values.max(axis=0) <= most + 1e-12).all()
    assert np.median(most - least - np.ptp(values, axis=0)) < 0.01


def test_derivatives_match_differences():
    rng = np.random.default_rng(1)
    laws, m = random_laws(rng, 50), rng.uniform(0.4, 1.3, 50)
    here, ahead, behind = (laws.evaluate(m + step) for step in (0, 1e-6, -1e-6))
    for order in (0, 1):
        assert here[order + 1] == pytest.approx((ahead[order] - behind[order]) / 2e-6, rel=1e-5, abs=1e-7)
