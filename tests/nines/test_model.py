import pytest

from nines import FlowKey, InputError, evaluate, explain, load_network, make_plan

TRIANGLE = load_network("example:triangle")


def test_scaling_a_misspelt_class_is_refused():
    with pytest.raises(InputError, match="did you mean 'gold'"):
        TRIANGLE.with_demands_scaled(2, traffic_class="glod")


def test_one_link_id_is_not_taken_for_its_letters():
    with pytest.raises(TypeError, match=r"as in \['A-B'\]"):
        make_plan(TRIANGLE).respond("A-B")


def test_explaining_a_flow_that_is_not_there():
    with pytest.raises(InputError, match="no flow B → C"):
        explain(evaluate(make_plan(TRIANGLE)), FlowKey("B", "C", "gold"))
