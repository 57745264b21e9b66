import jax
import jax.numpy as jnp
import numpy as np

from nbmf_zoo.distributions._rejection import in_lanes


def test_a_rejected_try_is_never_kept_even_if_it_is_called_done():
    def attempt(drawn, progress, wanted):
        return (), jnp.where(drawn[0] < 0.5, jnp.inf, wanted), jnp.ones(wanted.shape, bool)

    wanted = jnp.arange(1000.0)
    np.testing.assert_array_equal(in_lanes(jax.random.key(0), attempt, 1, (), [wanted]), wanted)
