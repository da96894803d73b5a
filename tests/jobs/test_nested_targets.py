"""Targets within a plug-in's settings are made as Hydra makes them."""

import pytest
from hydra.utils import instantiate

from torchgossip.jobs import plugins


def given(*arguments, **settings):
    return {"kinds": [type(value).__name__ for value in (*arguments, *settings.values())], "values": settings}


@pytest.mark.parametrize("convert", [None, "none", "partial", "object", "all"])
@pytest.mark.parametrize("recursive", [True, False])
def test_a_nested_target_gets_the_containers_that_it_asks_for(convert, recursive):
    target = {"_target_": f"{__name__}.given"}
    inner = target | {"_args_": [[1]], "sizes": [2, {"a": 3}], "_recursive_": recursive}
    inner |= {"deeper": target | {"options": {"b": 4}}} | ({"_convert_": convert} if convert else {})
    settings = target | {"inner": inner, "own": [5]}
    made, expected = plugins.make("model", settings), instantiate(settings, _convert_="all")
    assert made["values"]["inner"]["kinds"][:2] == expected["values"]["inner"]["kinds"][:2]
    assert made["values"]["inner"]["values"] == expected["values"]["inner"]["values"]
    assert made["kinds"] == ["dict", "list"]
