import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pci_jax.compilation.quick_jit import quick_jit, setup_jit

X = np.arange(1.0, 6) ** 2


def rooted(x):
    return x.at[1:3].apply(jnp.sqrt)


@pytest.mark.parametrize("compiled", [quick_jit, setup_jit])
def test_a_program_is_the_function_alone_and_inside_others(compiled):
    program, expected = compiled(rooted), [1, 2, 3, 16, 25]
    np.testing.assert_array_equal(program(X), expected)
    np.testing.assert_array_equal(jax.jit(lambda x: program(x) + program(X))(X), 2 * np.array(expected))
    np.testing.assert_array_equal(program.each([(X,), (4 * X,)]), [expected, [4, 4, 6, 64, 100]])


def test_a_prepared_program_is_not_compiled_again(caplog):
    power = setup_jit(lambda x, n: jnp.sum(x**n), (1,))
    power(X, 3)
    with jax.log_compiles():
        power.prepare(X, 2)
        assert power(X, 2) == 979
    assert caplog.text.count("Finished XLA compilation") == 1
