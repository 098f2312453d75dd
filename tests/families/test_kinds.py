"""What every family must offer, and that the least of it is enough for a fit."""

import numpy as np
import pytest

import dsub
from dsub.families import FAMILIES, family_named
from dsub.families.base import Derivatives, Family
from tests.support import FORMULA, SMALL, assert_close, exact, simulate


def test_a_family_has_about_a_dozen_public_members():
    members = {name for name in [*dir(Family), *Family.__annotations__] if name[0] != "_"}
    assert len(members) <= 13, sorted(members)


@pytest.mark.parametrize("name", FAMILIES)
def test_no_family_has_a_flag_in_place_of_a_kind(name):
    family = family_named(name)
    assert not [x for x in dir(family) if x[0] != "_" and isinstance(getattr(family, x), bool)]


def test_a_name_and_derivatives_alone_give_a_fit_with_sandwich_errors():
    class Squares(Family):
        name = "squares"

        def derivatives(self, y, eta):
            return Derivatives((eta - y) ** 2 / 2, eta - y, np.ones(len(y)))

    frame = simulate("gaussian")
    fit = dsub.fit(FORMULA, frame, family=Squares(), **SMALL).compute()
    assert_close(fit, exact(FORMULA, frame, "gaussian", cov_type="HC0"))
