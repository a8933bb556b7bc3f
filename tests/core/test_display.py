import jax
import numpy as np

import jaxuq as uq


def test_names_stay_text():
    inputs = uq.Inputs({"<script>x</script>": uq.Normal(0, 1), "a\x1b[2Jb": 1.0})
    assert "<script>" not in inputs._repr_html_()
    assert "&lt;script&gt;" in inputs._repr_html_()
    assert "\x1b" not in repr(inputs)


def test_long_tables_are_cut():
    assert "... and 70 more rows" in repr(uq.Inputs([uq.Normal(0, 1)] * 100))


def test_traced_and_batched_objects_print():
    def build(mean):
        inputs = uq.Inputs([uq.Normal(mean, 1.0)])
        assert "Inputs" in repr(inputs)
        return inputs

    assert "Inputs" in repr(jax.vmap(build)(np.arange(3.0)))


def test_every_status_prints_as_a_sentence():
    assert all(f"{status}".endswith(".") and str(status) in repr(status) for status in uq.Status)
