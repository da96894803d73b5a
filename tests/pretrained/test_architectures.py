"""Any architecture goes from LoRA to `pipeline`, or is refused."""

from pathlib import Path

import pytest
import tiny_models as tiny
import torch
from samples import assert_close
from tiny_models import SMALL, TEXT, TUNE

import torchgossip as tg
from torchgossip.pretrained import _adapters, _exporting

pytestmark = pytest.mark.slow

EYES = SMALL | {"image_size": 32, "patch_size": 16, "initializer_range": 0.2}
TOKENS = {key: TEXT[key] for key in ("vocab_size", "pad_token_id", "eos_token_id")}
DECODER = TEXT | {"num_key_value_heads": 2, "head_dim": 8}
T5 = TOKENS | {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2, "decoder_start_token_id": 0}
XLNET = TOKENS | {"d_model": 16, "n_layer": 1, "n_head": 2, "d_inner": 16, "initializer_range": 0.2}
BIT = {"hidden_sizes": [32], "depths": [1], "embedding_size": 8, "num_groups": 2}
CONVNEXT = {"num_stages": 1, "hidden_sizes": [8], "depths": [1], "layer_scale_init_value": 1.0}
GEMMA = {"text_config": DECODER | {"pad_token_id": None}, "vision_config": EYES, "mm_tokens_per_image": 4}
LEFT = {"padding_side": "left"}

# The model's settings, the tokenizer's, and how the names of the adapted layers end.
TEXTS = {
    "RobertaForMaskedLM": (TEXT, {}, {"query", "value"}),  # it has more positions than it takes tokens
    "XLNetLMHeadModel": (XLNET, {"single": "$A [SEP] [CLS]"} | LEFT, {"layer_1", "layer_2"}),  # it must pad left
    "GPT2LMHeadModel": (TEXT, {"single": None} | LEFT, {"c_attn"}),  # it must not
    "T5ForConditionalGeneration": (T5, {"single": "$A [SEP]"}, {"q", "v"}),  # it counts the end tokens
    "Gemma3ForConditionalGeneration": (GEMMA, {"single": "[CLS] $A"}, {"q_proj", "v_proj"}),  # its eyes go unused
}
IMAGES = {
    "CLIPModel": ({"text_config": TEXT, "vision_config": EYES}, {"q_proj", "v_proj"}),  # its body is one tower
    "BitForImageClassification": (BIT, {"convolution", "conv", "conv1", "conv2", "conv3"}),  # it standardises weights
    "ConvNextModel": (CONVNEXT, {"pwconv1", "pwconv2"}),
}
TIMM = {
    "eva02_tiny_patch14_224": ({"img_size": 28, "depth": 1, "embed_dim": 24}, {"proj", "fc1", "fc2"}),  # it reads qkv
    "deit_tiny_distilled_patch16_224": ({"img_size": 32, "depth": 1, "embed_dim": 12}, {"qkv"}),  # it has two heads
    "test_nfnet": ({}, {"conv", "conv1", "conv2", "conv3", "conv4", "final_conv"}),
}


def adapted(run):
    return {name.rpartition(".")[2] for name in run.encoder.state_dict()["adapters"]["layers"]}


def assert_all_adapters_moved(run):
    trained = {name: p for name, p in run.model().named_parameters() if p.requires_grad}
    assert all(p.any() for name, p in trained.items() if "lora_B" in name)
    assert sum(p.numel() for name, p in trained.items() if "lora_" not in name) < 700  # a head, and no body


@pytest.mark.parametrize("name", [*TEXTS, *IMAGES, *TIMM, "MambaForCausalLM"])
def test_a_dozen_go_from_lora_to_a_pipeline(cli, name):
    transformers = tiny.library()
    task, data, options = "text-classification", "data=table data.path=notes.csv data.text=note", {}
    if name in TEXTS:
        settings, tokenizer, layers = TEXTS[name]
        tiny.model(name, **settings), tiny.tokenizer(**tokenizer)
        inputs = [*tiny.notes()[:4], "cat [SEP] dog", "pie tea " * 30]
        data, options = f"{data} data.target=topic", {"truncation": True}
    elif name == "MambaForCausalLM":  # peft refuses one of its layers, and another is never called
        tiny.model(name, hidden_size=8, state_size=4, num_hidden_layers=1, **TOKENS), tiny.tokenizer(None)
        task, inputs, layers = "text-generation", tiny.notes()[:2], {"in_proj", "x_proj"}
    else:
        settings, layers = (IMAGES | TIMM)[name]
        labels = {"label_names": ["benign", "malignant"]}
        if name in TIMM:
            tiny.timm(name, settings.get("img_size", 32), labels, num_classes=2, **settings)
        else:
            tiny.vision(name, **settings)
        task, data, inputs = "image-classification", "data=image_folder data.root=photos", tiny.photos()[3:7]
    cli(f"{TUNE} {data} rounds=1 local_steps=3")
    run = tg.load_run("run")
    run.export("out")

    assert adapted(run) == layers
    assert_all_adapters_moved(run)
    pipeline = transformers.pipeline(task, "out")
    if task == "text-generation":
        written = pipeline(inputs, max_new_tokens=4, return_full_text=False)
        assert [each[0]["generated_text"].strip() for each in written] == [*run.predict(inputs, max_new_tokens=4)]
    else:
        expected = tiny.logits(run, inputs).softmax(1)
        assert_close(tiny.chances(pipeline, inputs, run.encoder.classes, **options), expected, 1e-4)
    if name == "BitForImageClassification":
        assert "Export it whole" in cli("export run adapter --adapter", fails=True).err


def test_a_model_without_a_layer_for_lora_is_refused(here):
    tiny.model("IBertModel", **TEXT), tiny.tokenizer()
    with pytest.raises(ValueError, match=r"no layer on which a LoRA adapter gets a gradient\. Set model\.lora=null"):
        tg.models.Pretrained("base", lora=2).model(2)
    assert all(p.requires_grad for p in tg.models.Pretrained("base").model(2).parameters())


def test_the_trial_does_not_depend_on_its_caller_nor_draw_from_its_generator(here):
    tiny.model("BertModel", **TEXT), tiny.tokenizer()
    base = tg.models.Pretrained("base", lora=2)
    with torch.inference_mode(), torch.autocast("cpu"):
        base.model(2)
    assert len(base._adapters.layers) == 2 and not base._adapters.in_weights

    drawn = []
    for each in (base, tg.models.Pretrained("base", lora=2)):  # the first has been tried already
        torch.manual_seed(1)
        drawn.append(each.model(2).state_dict())
    torch.testing.assert_close(*drawn, rtol=0, atol=0)


def test_a_model_that_sees_its_padding_is_reported_and_predicts_without_any(here):
    tiny.model("FNetModel", **TEXT), tiny.tokenizer()
    texts, base = tiny.notes(), tg.models.Pretrained("base", lora=2)
    train, _ = base.prepare(*tg.data.table("notes.csv", "topic", text="note"))
    with pytest.warns(UserWarning, match="change with a batch's padding"):
        base.model(3)
    assert all(batch["attention_mask"].all() for batch in train.encoder.batches(texts))


def test_an_export_that_differs_from_its_run_is_not_kept(cli, monkeypatch):
    tiny.model("BertModel", **TEXT), tiny.tokenizer(), tiny.notes()
    cli(f"{TUNE} data=table data.path=notes.csv data.text=note data.target=topic rounds=1 local_steps=3")
    run, written = tg.load_run("run"), _exporting._preprocessor

    def cutting_elsewhere(encoder):
        tokenizer = written(encoder)
        tokenizer.model_max_length -= 9
        return tokenizer

    for fault in ((_adapters.Adapters, "merged", lambda *_: {}), (_exporting, "_preprocessor", cutting_elsewhere)):
        with monkeypatch.context() as patch, pytest.raises(ValueError, match="gives other outputs than the run"):
            patch.setattr(*fault)
            run.export("out")
        assert not Path("out").exists()
