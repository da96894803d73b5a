"""Prompts with answers, chats, and pairs of texts."""

import json

import numpy as np
import pandas as pd
import pytest

import torchgossip as tg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TASKS = pd.DataFrame(
    {
        "prompt": [f'Say "{i}", it\'s {{easy}} 1 2' for i in range(10)],
        "input": ["", "twice"] * 5,
        "reply": [f"  {i}\n" for i in range(10)],
        "kind": ["a", "b"] * 5,
    }
)


def chat(*contents):
    return [{"role": ("user", "assistant")[i % 2], "content": content} for i, content in enumerate(contents)]


CHATS = [chat(prompt, reply, "Again", reply) for prompt, reply in zip(TASKS.prompt, TASKS.reply, strict=True)]


def in_order(splits):
    found = {row: text for split in splits for row, text in zip(split.rows, split.texts, strict=True)}
    return [found[row] for row in sorted(found)]


def restored(encoder):
    return type(encoder).from_state_dict(json.loads(json.dumps(encoder.state_dict())))


def test_prompts_and_answers_are_chats():
    splits = tg.data.table(TASKS, text=["prompt", "input"], answer="reply")
    prompts = [f"{prompt}\n{more}".strip() for prompt, more in zip(TASKS.prompt, TASKS.input, strict=True)]
    assert in_order(splits) == [chat(*turns) for turns in zip(prompts, TASKS.reply, strict=True)]
    encoder = restored(splits[0].encoder)
    assert (encoder.form, encoder.answer, splits[0].targets) == ("chat", ["reply"], None)
    assert encoder.texts(TASKS[["prompt", "input"]]) == [chat(prompt) for prompt in prompts]
    assert encoder.texts("Hi") == encoder.texts(["Hi"]) == encoder.texts(chat("Hi", "Ho")) == [chat("Hi")]
    assert encoder.texts([("Hi", "you")]) == [chat("Hi\nyou")]


def test_a_row_without_its_answer_is_left_out():
    with pytest.warns(UserWarning, match="text with an answer, 5 rows are left out: 1, 3, 5"):
        assert len(in_order(tg.data.table(TASKS, text="prompt", answer="input"))) == 5
    with pytest.raises(ValueError, match=r"role 'assistant'.*data\.answer"):
        tg.data.table(pd.DataFrame({"messages": [chat("Hi")] * 5}), text="messages")


def shared_gpt(turns):
    return [{"from": {"user": "human", "assistant": "gpt"}[turn["role"]], "value": turn["content"]} for turn in turns]


def in_parts(turns):
    return [turn | {"content": [{"type": "text", "text": turn["content"]}]} for turn in turns]


@pytest.mark.parametrize(
    ("form", "spell"),
    [
        ("jsonl", list),
        ("json", shared_gpt),
        ("parquet", list),
        ("parquet", in_parts),
        ("parquet", lambda turns: {key: [turn[key] for turn in turns] for key in turns[0]}),
        ("csv", json.dumps),
        ("csv", repr),
        ("csv", lambda turns: str(np.array(turns))),
    ],
)
def test_a_column_of_messages(tmp_path, form, spell):
    table, path = pd.DataFrame({"messages": [spell(turns) for turns in CHATS]}), tmp_path / f"chats.{form}"
    if form.startswith("json"):
        table.to_json(path, orient="records", lines=form == "jsonl")
    else:
        {"csv": table.to_csv, "parquet": table.to_parquet}[form](path)
    splits = tg.data.table(path, text="messages")
    assert in_order(splits) == CHATS
    assert restored(splits[0].encoder).texts(path) == splits[0].encoder.texts(CHATS) == [turns[:3] for turns in CHATS]


def test_chats_with_an_answer_or_a_class():
    table = TASKS.assign(messages=[turns[:3] for turns in CHATS], completion=[turns[3:] for turns in CHATS])
    for answer in ("reply", "completion"):
        assert in_order(tg.data.table(table, text="messages", answer=answer)) == CHATS
    encoder = tg.data.table(TASKS.assign(messages=CHATS), "kind", text="messages")[0].encoder
    assert encoder.texts(CHATS[0]) == CHATS[:1]


@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        ("Hello", "row 4 is no list of messages"),
        ([{"role": "user"}], "row 4 has a message without"),
        ([{"role": "user", "content": [{"type": "image_url"}]}], "row 4 has a message with a part that is no text"),
    ],
)
def test_a_broken_chat_is_named(odd, cause):
    with pytest.raises(ValueError, match=cause):
        tg.data.table(pd.DataFrame({"messages": [*CHATS[:3], odd]}), text="messages")


def test_an_unknown_role_is_named():
    with pytest.warns(UserWarning, match="role 'agent'"):
        tg.data.table(pd.DataFrame({"m": [*CHATS, [*CHATS[0], {"role": "Agent", "content": "Hi"}]]}), text="m")


def test_settings_that_contradict_each_other():
    for settings, cause in [
        ({"answer": "reply"}, "Name it in data.text"),
        ({"text": "prompt", "answer": "reply", "target": "kind"}, "Leave one out"),
        ({"text": "reply", "answer": "reply"}, "both data.answer and data.text"),
    ]:
        with pytest.raises(ValueError, match=cause):
            tg.data.table(TASKS, **settings)


def test_two_texts_with_a_target_are_a_pair():
    splits = tg.data.table(TASKS, "kind", text=["prompt", "input"])
    pairs = list(zip(TASKS.prompt, TASKS.input, strict=True))
    encoder = restored(splits[0].encoder)
    assert in_order(splits) == encoder.texts(TASKS) == encoder.texts(pairs) == pairs
    assert encoder.texts(("a", "b")) == encoder.texts([["a", "b"]]) == [("a", "b")]
    for rows in ("a", ["a", "b"], [("a", "b", "c")]):
        with pytest.raises(ValueError, match="a tuple or a dict of prompt, input"):
            encoder.texts(rows)


def test_the_second_edition_joins_a_pair_and_takes_a_chat_for_text():
    table = TASKS.assign(messages=[json.dumps(turns) for turns in CHATS])
    with tg.data.edition(2):
        pairs, chats = tg.data.table(table, "kind", text=["prompt", "reply"]), tg.data.table(table, text="messages")
    assert in_order(pairs) == restored(pairs[0].encoder).texts(table) == [*table.prompt + "\n" + table.reply]
    assert in_order(chats) == [*table.messages]
