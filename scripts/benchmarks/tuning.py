"""Fine-tuning with LoRA. The base has the shape of all-MiniLM-L6-v2 and random weights, so nothing is downloaded."""

import random
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import torch

import torchgossip as tg
from benchmarks.measuring import Action, header, interleaved, row

_NODES, _STEPS, _BATCH, _RANK, _TURNS = 3, 2, 16, 8, 7
_OPTIMIZER = partial(torch.optim.AdamW, lr=0.003)
_WORDS = ["[PAD]", "[UNK]", *(f"w{number}" for number in range(30_520))]


def run() -> None:
    with tempfile.TemporaryDirectory() as name:
        write_inputs(folder := Path(name))
        pretrained = tg.models.Pretrained(folder / "base", lora=_RANK)
        train, _ = pretrained.prepare(*tg.data.table(folder / "notes.csv", "topic", text="note"))
        network = tg.Network(tg.topologies.complete(_NODES), byzantine=1)
        gossip, shards = (
            tg.Gossip(network, tg.rules.LocalClipping(), tg.attacks.ALIE()),
            tg.partitions.iid(train, _NODES),
        )
        options: dict[str, Any] = {"batch_size": _BATCH, "local_steps": _STEPS, "collate_fn": pretrained.collate_fn}
        trainer = tg.Trainer(pretrained.model(4), shards, gossip, _OPTIMIZER, **options)
        steps = range((_TURNS + 1) * _STEPS)
        picked = [zip(shards, trainer.batch_indices(step).tolist(), strict=True) for step in steps]
        batches = [options["collate_fn"]([shard[i] for i in rows]) for step in picked for shard, rows in step]
        ours, plain = interleaved(
            {"round": trainer.step, "peft": _peft_loop(folder / "base", batches)}, _TURNS
        ).values()
        (one, _), (eight, stored) = (_launched(folder, nodes) for nodes in (1, 8))
    title = f"LoRA of rank {_RANK}. A round is {_STEPS} steps on each of {_NODES} nodes, with attack and gossip."
    columns = "peak memory of 1 node, MiB", "of 8 nodes, MiB", "over 1 node", "folder of 8 nodes, MB"
    header(title, "round, s", "plain peft loop, s", "over the loop", *columns)
    row(ours, plain, ours / plain, round(one / 2**20), round(eight / 2**20), eight / one, stored / 1e6)


def write_inputs(folder: Path) -> None:
    import transformers
    from tokenizers import Tokenizer, models, pre_tokenizers

    transformers.utils.logging.set_verbosity_error()
    transformers.utils.logging.disable_progress_bar()
    sizes: Any = {"hidden_size": 384, "intermediate_size": 1536, "num_hidden_layers": 6, "num_attention_heads": 12}
    transformers.BertModel(transformers.BertConfig(**sizes)).save_pretrained(folder / "base")
    words = Tokenizer(models.WordLevel({word: number for number, word in enumerate(_WORDS)}, "[UNK]"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    transformers.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="[PAD]").save_pretrained(folder / "base")
    draw = random.Random(0)
    rows = [f"{' '.join(draw.choices(_WORDS[2:], k=draw.randint(8, 24)))},{'abcd'[i % 4]}\n" for i in range(320)]
    (folder / "notes.csv").write_text("note,topic\n" + "".join(rows))


def _peft_loop(base: Path, batches: list[Any]) -> Action:
    """One model takes the same steps, on batches that are ready made."""
    import peft
    import transformers

    loaded = transformers.AutoModelForSequenceClassification.from_pretrained(base, num_labels=4)
    model = peft.get_peft_model(loaded, peft.LoraConfig(task_type="SEQ_CLS", r=_RANK, lora_alpha=_RANK)).train()
    optimizer, waiting = _OPTIMIZER([p for p in model.parameters() if p.requires_grad]), iter(batches)

    def steps() -> None:
        for _ in range(_NODES * _STEPS):
            model(**next(waiting)).loss.backward()
            optimizer.step()
            optimizer.zero_grad()

    return steps


def _launched(folder: Path, nodes: int) -> tuple[int, int]:
    """In bytes: the peak memory of a whole command, and its folder with two checkpoints."""
    settings = (
        f"data=table data.path=notes.csv data.text=note data.target=topic model=pretrained model.name=base "
        f"model.lora={_RANK} optimizer=adamw topology=complete topology.nodes={nodes} partition=iid byzantine=0 "
        f"rule=plain attack=none rounds=2 checkpoint_every=1 hydra.run.dir=run{nodes}"
    )
    code = "import sys, torchgossip.cli as cli; cli.main(sys.argv[1:]); print(open('/proc/self/status').read())"
    out = subprocess.check_output([sys.executable, "-c", code, "train", *settings.split()], cwd=folder, text=True)
    peak = 1024 * int(out.partition("VmHWM:")[2].split()[0])
    return peak, sum(path.stat().st_size for path in (folder / f"run{nodes}").rglob("*") if path.is_file())
