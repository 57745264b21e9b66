"""The package's keys give the numbers of JAX's own Philox generator."""

import jax
import numpy as np

from nbmf_zoo.core.keys import root_key


@jax.jit
def numbers(key):
    keys = jax.random.split(key, (2, 3)), jax.random.fold_in(key, 7), jax.random.split(key, 40)
    drawn = [jax.random.normal(key, shape) for shape in [(), (5,), (50, 3)]]
    return [*map(jax.random.key_data, keys), *drawn, jax.vmap(jax.random.uniform)(keys[2])]


def test_short_and_long_arrays_are_those_of_jax():
    key = root_key(3)
    theirs = jax.random.wrap_key_data(jax.random.key_data(key), impl="philox4x32")
    jax.tree.map(np.testing.assert_array_equal, numbers(key), numbers(theirs))
