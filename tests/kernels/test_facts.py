"""How a kernel class states its facts and its offers."""

import pytest
import toys

from nbmf_zoo.inference import Bridged, Facts, RowKernel, Sampler, Searching, register, registered
from nbmf_zoo.inference.base.tempering import tempered
from nbmf_zoo.inference.kernels.generic.gibbs_nuts import GibbsNuts


def test_facts_come_from_every_base_and_a_class_may_take_one_back():
    class Wide(RowKernel, float64_state=True, tempered_cost=3): ...

    class Slow(Sampler, takes_extras=True, tempered_cost=5): ...

    class Both(Wide, Slow): ...

    class Narrow(Both, float64_state=False): ...

    assert Both.facts == Facts(float64_state=True, takes_extras=True, tempered_cost=3)
    assert Narrow.facts == Facts(takes_extras=True, tempered_cost=3)
    assert Sampler.facts == Facts()


def test_a_fact_that_is_misspelled_or_set_as_an_attribute_is_refused():
    with pytest.raises(TypeError, match="float_64"):
        type("Misspelled", (Sampler,), {}, float_64=True)
    with pytest.raises(TypeError, match=r"class Misplaced\(\.\.\., float64_state="):
        type("Misplaced", (Sampler,), {"float64_state": True})


def test_half_of_a_search_is_refused():
    class Half(toys.Settle):
        short_run = toys.Stay.short_run

    with pytest.raises(TypeError, match="must define start_from"):
        register(toys.Toy, "half")(Half)
    assert Half not in registered().values()


def test_a_subclass_may_withdraw_an_offer():
    assert issubclass(GibbsNuts.__base__, Bridged)
    assert not issubclass(GibbsNuts, Bridged)


@pytest.mark.parametrize(("kind", "searches"), [(toys.Rest, True), (toys.Settle, False)])
def test_a_tempered_sampler_searches_only_if_its_own_does(kind, searches):
    model = toys.Toy()
    assert isinstance(tempered(kind(model, model.encode(toys.X)), 2), Searching) == searches
