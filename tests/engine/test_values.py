"""Values as real services send them: nested forms, and lists that are left out."""

import pytest

from tests.support.transcript import judge

FORM = {"Content-Type": "application/x-www-form-urlencoded"}


def posting(load, ensures, form, stored):
    contract = load(f"""
        resources: {{member: "/members/{{id}}"}}
        operations:
          - request: POST /members/{{id}}
            ensures: '{ensures}'
    """)
    return judge(contract, "POST /members/1?filter[tier]=gold", {"/members/1": stored}, body=form, headers=FORM)


@pytest.mark.parametrize(
    ("read", "form", "value"),
    [
        ("request.body.labels.tier", b"labels[tier]=gold", "gold"),
        ("request.body.labels.tier", b"labels%5Btier%5D=gold", "gold"),
        ('request.body["labels[tier]"]', b"labels[tier]=gold", "gold"),
        ("request.query.filter.tier", b"", "gold"),
        ("request.body.labels", b"labels[tier]=gold&labels[size]=3", {"tier": "gold", "size": 3}),
        ("request.body.labels", b"labels[0]=a", {"0": "a"}),
        ("request.body.tags", b"tags[]=a", ["a"]),
        ("request.body.tags", b"tags[]=a&tags[]=b", ["a", "b"]),
        ("request.body.items.map(item, item.price)", b"items[1][price]=2&items[0][price]=1", [1, 2]),
        ("request.body.labels", b"labels=none&labels[tier]=gold", "none"),
        ("request.body.a.b", b"a[b]=1&a[b][c]=2", 1),
        ('request.body["a[b"]', b"a[b=1", 1),
        ("keys(request.body)", b"labels[tier]=gold", ["labels[tier]"]),
        ('["labels" in request.body]', b"labels[tier]=gold", [True]),
    ],
)
def test_bracketed_names_nest(load, read, form, value):
    assert posting(load, f"member.kept == {read}", form, {"kept": value}).passed
    assert posting(load, f"member.kept == {read}", form, {}).kinds == ["postcondition"]


@pytest.mark.parametrize(
    ("stored", "kinds"),
    [({}, []), ({"tags": None}, []), ({"tags": ["old"]}, ["postcondition"]), (404, ["postcondition"])],
)
def test_a_list_that_is_left_out_is_empty_unless_its_resource_is_absent(load, stored, kinds):
    assert posting(load, 'member.tags.all(tag, tag != "old")', b"", stored).kinds == kinds


def test_a_value_of_the_wrong_type_names_its_expression_but_none_of_its_text(load):
    result = posting(load, 'split(member.age, "secret") == []', b"", {"age": 3})
    assert [unknown.detail for unknown in result.report.unknowns] == [
        'expected text, found a number, in `split(member.age, "...")`'
    ]
