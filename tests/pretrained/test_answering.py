"""Instruction tuning: a causal model learns the answers alone."""

import json
import math
from pathlib import Path

import pandas as pd
import pytest
import tiny_models as tiny
import torch
from tiny_models import TEXT, TUNE, WORDS, ids

import torchgossip as tg

pytestmark = pytest.mark.slow

ASK = "{% if add_generation_prompt %}assistant {% endif %}"
USUAL = "[CLS] {% for m in messages %}{{ m.role }} {{ m.content }} [END] a {% endfor %}" + ASK
# As reasoning models' templates do, it writes the last answer differently from the earlier ones.
THINKING = USUAL.replace("{{ m.content }}", "{{ 'rice ' if loop.last and m.role == 'assistant' }}{{ m.content }}")
UNENDED = "{% for m in messages %}{{ m.role }} {{ m.content }} {% endfor %}" + ASK
ANSWERS = {"cat": "pie tea", "dog fish": "rice"}
TABLE = "data=table data.path=asked.csv data.text=prompt data.answer=reply"


def chat(*turns):
    return [{"role": ("user", "assistant")[i % 2], "content": text} for i, text in enumerate(turns)]


def base_with(template):
    tiny.model("GPT2LMHeadModel", **TEXT)
    tiny.tokenizer(None, chat_template=template, bos_token="[CLS]")
    pd.DataFrame([*ANSWERS.items()] * 10, columns=["prompt", "reply"]).to_csv("asked.csv", index=False)


def as_trained(messages, answer=None, **sizes):
    """Its tokens in a batch, with a star on those that have a label."""
    row = {"messages": messages} | ({"reply": answer} if answer else {})
    Path("chats.jsonl").write_text(f"{json.dumps(row)}\n" * 5)
    base = tg.models.Pretrained("base", **sizes)
    train, _ = base.prepare(*tg.data.table("chats.jsonl", text="messages", answer=answer and "reply"))
    batch = base.collate_fn([train[0]])
    pairs = [*zip(batch["input_ids"][0].tolist(), batch["labels"][0].tolist(), strict=True)]
    assert all(label in (token, -100) for token, label in pairs)
    return " ".join(WORDS[token] if label < 0 else f"*{WORDS[token]}" for token, label in pairs)


@pytest.mark.parametrize(
    ("template", "wanted"),
    [
        (USUAL, "[CLS] user cat [END] a assistant *cat *[END] a user dog [END] a assistant *pie *tea *[END]"),
        (THINKING, "[CLS] user cat [END] a assistant *cat *[END] a user dog [END] a assistant *rice *pie *tea *[END]"),
        (UNENDED, "user cat assistant *cat user dog assistant *pie *tea *[SEP]"),
        (None, "cat *cat *[SEP] dog *pie *tea *[SEP]"),
    ],
)
def test_the_assistants_turns_and_their_ends_are_learnt(here, template, wanted):
    base_with(template)
    assert as_trained(chat("cat", "cat", "dog", "pie tea", "fish")) == wanted


def test_with_a_column_of_answers_the_earlier_turns_are_prompt(here):
    base_with(USUAL)
    wanted = "[CLS] user cat [END] a assistant tea [END] a user dog [END] a assistant *pie *[END]"
    assert as_trained(chat("cat", "tea", "dog"), "pie") == wanted


@pytest.mark.parametrize(
    ("length", "wanted"),
    [
        (9, "[CLS] fish [END] a assistant *pie *tea *rice *[END]"),
        (5, "assistant *pie *tea *rice *[END]"),
        (3, "assistant *pie *tea"),
    ],
)
def test_an_overlong_sample_loses_its_prompt_before_its_answer(here, length, wanted):
    base_with(USUAL)
    assert as_trained(chat("cat dog fish", "pie tea rice"), max_length=length) == wanted


@pytest.mark.parametrize(
    ("template", "cause"),
    [("{{ raise_exception('No chats') }}", "refuses a chat .*No chats"), ("{{ messages[0].content }}", "leaves out")],
)
def test_a_template_that_cannot_write_the_answers_is_refused(here, template, cause):
    base_with(template)
    with pytest.raises(ValueError, match=cause):
        as_trained(chat("cat", "pie"))


@pytest.mark.parametrize("template", [USUAL, None])
def test_the_run_and_the_pipeline_give_the_answers_that_were_taught(cli, template):
    base_with(template)
    Path("base/generation_config.json").write_text(json.dumps({"do_sample": True, "suppress_tokens": ids("pie rice")}))
    assert "«" in cli(f"{TUNE} {TABLE} model.lora=null rounds=5 local_steps=6").out
    run = tg.load_run("run")
    run.export("out")
    assert run.predict([*ANSWERS]).tolist() == [*ANSWERS.values()]

    pipeline = tiny.library().pipeline("text-generation", "out")
    for prompt, answer in ANSWERS.items():
        assert pipeline(chat(prompt), max_new_tokens=9)[0]["generated_text"][-1]["content"].strip() == answer
    if template is None:
        assert pipeline("cat", max_new_tokens=9, return_full_text=False)[0]["generated_text"].strip() == "pie tea"

    surprises = []
    for asked, answered in tg.data.table("asked.csv", text="prompt", answer="reply")[1].texts:
        prompt = ids(f"[CLS] user {asked['content']} [END] a assistant" if template else asked["content"])
        answer = ids(f"{answered['content']} {'[END]' if template else '[SEP]'}")
        scores = pipeline.model(torch.tensor([prompt + answer])).logits[0, len(prompt) - 1 : -1].log_softmax(1)
        surprises += (-scores[range(len(answer)), answer]).tolist()
    assert math.log(run.metrics[-1]["perplexity_mean_model"]) == pytest.approx(sum(surprises) / len(surprises), 1e-2)


def test_an_audit_judges_answers_by_their_perplexity(cli):
    base_with(USUAL)
    line = TUNE.replace("train ", "audit ").replace("byzantine=0 attack=none rule=plain", "byzantine=1")
    quick = "audit.quick=true audit.seeds=1 audit.jobs=1 audit.rules=[local_clipping]"
    assert "perplexity" in cli(f"{line} {TABLE} topology.nodes=3 rounds=1 {quick}").out
    assert "«pie" not in Path("run/audit.html").read_text() + Path("run/summary.json").read_text()
