"""`multilevel` matches its levels' tables by label."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxenopt as eo

XS = pd.DataFrame({"p": [1.0, 1.0, 1.0], "q": [5.0, 5.0, 5.0]})
US = pd.DataFrame({"b": [0.0, 1.0, 0.0], "a": [0.0, 0.0, 1.0]})
FORMS = {
    "table": (lambda table: table, np.asarray),
    "rows": (lambda table: [row for _, row in table.iterrows()], np.asarray),
    "nested": (lambda table: {"w": table}, lambda point: np.asarray(point["w"])),
}


@pytest.mark.parametrize(("form", "read"), FORMS.values(), ids=FORMS)
def test_columns_in_another_order_change_nothing(form, read):
    losses = [eo.Simulator(lambda x, u, k=k: k * read(x) @ read(u)) for k in (1, 3)]
    xs, us = ([form(table), form(table.iloc[:, ::-1])] for table in (XS, US))
    assert_allclose(read(eo.multilevel(losses, xs, us)), [3, 15])
    with pytest.raises(ValueError, match="level's xs is labelled"):
        eo.multilevel(losses, [xs[0], form(XS.rename(columns={"q": "r"}))], us)


def test_a_table_and_a_dict_are_matched():
    losses = [eo.Simulator(lambda u, k=k: k * (u["a"] + 2 * u["b"])) for k in (1, 3)]
    assert eo.multilevel(losses, None, [US, dict(US)]) == pytest.approx({"a": 3, "b": 6})


def test_objectives_are_matched_by_name():
    cheap = eo.Simulator(lambda u: {"oil": u[0], "gas": u[1]})
    costly = eo.Simulator(lambda u: {"gas": 5 * u[1], "oil": 3 * u[0]})
    found = eo.multilevel([cheap, costly, costly], None, [US.to_numpy()] * 3)
    assert_allclose(found, np.diag([3, 5]), atol=1e-12)


def test_a_jax_level_keeps_float32_beside_a_simulator():
    def cheap(x, u):
        assert jnp.ones(()).dtype == u.dtype == np.float32
        return x @ u

    costly = eo.Simulator(lambda x, u: 1e8 + 3 * float(x @ u))
    with jax.enable_x64(False):
        found = eo.multilevel([cheap, costly], [XS.to_numpy()] * 2, [np.float32(US)] * 2)
    assert_allclose(found, [3, 15], rtol=1e-5)
