import copy

import pytest
import torch
from torch import nn

import torchgossip as tg


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("channels", [1, 3, [4, 2]])
def test_the_cnn_equals_its_layers_in_turn(channels, layout):
    model = copy.deepcopy(tg.models.cnn((2, 9, 11), 3, channels)).double()
    layers, x = nn.Sequential(*model), torch.randn(5, 2, 9, 11).double().to(memory_format=layout)
    assert model._is_untouched()
    assert list(model.state_dict()) == list(layers.state_dict())
    results = [(y := own(x), torch.autograd.grad(y.square().sum(), own.parameters())) for own in (model, layers)]
    torch.testing.assert_close(*results)


def test_the_cnn_can_be_sliced_hooked_and_given_another_head():
    model, x, seen = tg.models.cnn((1, 4, 4), 3, 2), torch.randn(5, 1, 4, 4), []
    assert model[:-1](x).shape == (5, 8)
    with model[1].register_forward_hook(lambda layer, inputs, output: seen.append(output.shape)):
        model(x)
    model[-1] = nn.Linear(8, 7)
    assert (model(x).shape, seen) == ((5, 7), [(5, 2, 4, 4)])
