"""Images of 16 bits, through a pretrained model's own processor."""

import numpy as np
import pytest
import torch
from PIL import Image

import torchgossip as tg

pytestmark = pytest.mark.slow

transformers = pytest.importorskip("transformers")


def vit(folder):
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    config = transformers.ViTConfig(image_size=8, patch_size=4, **sizes)
    transformers.ViTForImageClassification(config).save_pretrained(folder)
    transformers.ViTImageProcessor(size={"height": 8, "width": 8}).save_pretrained(folder)


def resnet(folder):
    scaling = {"input_size": [3, 8, 8], "mean": [0.5] * 3, "std": [0.5] * 3, "interpolation": "bicubic"}
    config = transformers.TimmWrapperConfig(architecture="test_resnet", pretrained_cfg=scaling, num_labels=2)
    transformers.TimmWrapperForImageClassification(config).save_pretrained(folder)


@pytest.mark.parametrize("save_base", [vit, resnet])
def test_greys_closer_than_a_byte_reach_the_model_apart(here, save_base):
    greys = [30_000, 30_050]
    for grey in greys:
        (here / "scans" / str(grey)).mkdir(parents=True)
        for i in range(5):
            Image.fromarray(np.full((12, 10), grey, np.uint16)).save(f"scans/{grey}/{i}.png")
    save_base("base")
    base = tg.models.Pretrained("base")
    test = base.prepare(*tg.data.image_folder("scans"))[1]
    wanted = torch.tensor([2 * grey / 65535 - 1 for grey in greys]).view(2, 1, 1, 1).expand(2, 3, 8, 8)
    torch.testing.assert_close(torch.stack([test[0][0], test[1][0]]), wanted)
    torch.testing.assert_close(test.encoder.encode("scans")[[0, 5]], wanted)
    other = base.prepare(*tg.data.image_folder("scans", levels=[0, 40_000]))[1]
    assert other.encoder.signature() != test.encoder.signature()
