"""A pretrained model as users name it, and its encoder."""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from torch import Tensor, nn

from torchgossip.data import encoders, grouping
from torchgossip.data.encoders import ArrayEncoder, Encoder, ImageEncoder
from torchgossip.data.preparation import Splits
from torchgossip.files import edition
from torchgossip.pretrained import _adapters, _building, _chats, _ends, _files, _head, _survey, _tokenizer, _writing
from torchgossip.pretrained._libraries import LOCAL, loading, require_installed
from torchgossip.pretrained._memory import explaining_failure, require_room_for_steps
from torchgossip.pretrained._pixels import Pixels, Processed, from_array, white_of
from torchgossip.pretrained._texts import Tokenized, Tokens
from torchgossip.support import checks, layout

_BATCH = 32


class Pretrained:
    """A model from Hugging Face, with its own tokenizer or image processor. Only safetensors are read, and no code.

    Args:
        name: on the hub, or a folder that `save_pretrained` wrote.
        lora: the rank of the adapters that are trained with the head. With None, all weights are trained.
        revision: on the hub: a branch, a tag or a commit.
        max_length: texts are cut to this many tokens. By default, to the most that the model takes.
        image_size: the side that images are scaled and cropped to. By default, the model's own.
    """

    def __init__(
        self,
        name: str | os.PathLike[str],
        lora: int | None = None,
        revision: str | None = None,
        max_length: int | None = None,
        image_size: int | None = None,
    ) -> None:
        sizes = {"lora": lora, "max_length": max_length, "image_size": image_size}
        self.sizes = {
            key: None if size is None else checks.count(f"model.{key}", size, 1) for key, size in sizes.items()
        }
        require_installed("transformers", "peft")
        self._edition = edition.current()
        name = name if isinstance(name, os.PathLike) else str(name)
        self.base = _files.locate(name, revision and str(revision), is_early=not edition.since(3))
        with loading(self.base.name):
            from transformers import MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING, AutoConfig

            self._config = AutoConfig.from_pretrained(self.base.folder, **LOCAL)
            self.takes_images = type(self._config) in MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING
        if self.sizes[unused := "max_length" if self.takes_images else "image_size"] is not None:
            raise ValueError(f"{name} takes {'images' if self.takes_images else 'texts'}. Remove model.{unused}.")
        self.base = self.base.with_digest(self._preprocessing_files())
        self._data: Any = None  # the encoder of the data that was prepared last, which names the outputs
        self._adapters: _adapters.Adapters | None = None
        self._tried: list[int | None] = []  # the outputs of the model that was tried last
        self._is_stored = False  # if so, its run has tried the model, and holds the head

    def __str__(self) -> str:
        rank = self.sizes["lora"]
        return f"{self.base.name}, {'all weights' if rank is None else f'LoRA of rank {rank}'}"

    @property
    def collate_fn(self) -> Tokens | None:
        """For the `Trainer`. It pads each batch of texts."""
        return None if self.takes_images else self._tokens

    def prepare(self, train: Any, test: Any) -> Splits:
        """The datasets of `torchgossip.data`, as the model's tokenizer or image processor turns them out."""
        own, sources = getattr(train, "encoder", None), (train, test)
        parts: list[Any]
        if self.takes_images and isinstance(own, ArrayEncoder):
            white = None if isinstance(own, ImageEncoder) else white_of(train, own)
            parts = [Processed(source, own, white, self._pixels) for source in sources]
            height, width = parts[0][0][0].shape[1:]
            encoder = PretrainedEncoder(self, own, white, {"Images": f"{width} × {height} pixels"})
        elif not self.takes_images and getattr(own, "text", None):
            parts, encoder = self._tokenized(own, sources)
        elif self.takes_images:
            raise ValueError(f"{self.base.name} takes images. Set data=image_folder, or choose a model for your data.")
        else:
            raise ValueError(f"{self.base.name} takes texts. Set data=table, and name their column in data.text.")
        for part, source in zip(parts, sources, strict=True):
            vars(part).update(encoder=encoder, classes=encoder.classes, groups=grouping.groups(source))
            vars(part).update({name: getattr(source, name, None) for name in ("together", "times")})
        self._data = own
        return parts[0], parts[1]

    def model(self, outputs: int | None = None) -> nn.Module:
        """With a head of that many outputs, or else a causal language model. New weights are drawn at random.

        After `prepare`, a head that the base has is matched to the data's classes by name.
        """
        loaded = self._loaded(outputs)
        rank = self.sizes["lora"]
        if self.base.is_early:
            self._adapters = None if rank is None else _adapters.untried(loaded, rank)
        elif not self._is_stored and self._tried != [outputs]:
            self._try(loaded, outputs)
            self._tried = [outputs]
        model = self._configured(loaded.copy(is_whole=rank is None))
        trained = [p for name, p in model.named_parameters() if rank is None or loaded.is_in_head(name)]
        if self._adapters is not None:
            with loading("LoRA into this model"):
                self._adapters.add_to(model)
            for module in model.modules():
                if isinstance(module, nn.modules.batchnorm._BatchNorm):  # its statistics belong to the frozen base
                    module.eval()
        if outputs is not None and self._data is not None:
            self._name_outputs(model, loaded, _head.Outputs.of(self._data, outputs))
        for parameter in trained:
            parameter.requires_grad_()
        return model

    def check_memory(self, model: nn.Module, train: Any, batch_size: int) -> None:
        """Refuse a batch size at which a step on the prepared dataset could not be held."""
        if self.takes_images:
            largest = {"pixel_values": train[0][0][None]}
        else:
            pad = self._tokens.unlabelled if train.targets is None else self._tokens.padded
            largest = pad([max(train.tokens, key=len)])
        require_room_for_steps(model, largest, batch_size)

    def _preprocessing_files(self) -> list[str]:
        if self.takes_images:
            return ["preprocessor_config.json", "processor_config.json"]
        return _tokenizer.files_of(_tokenizer.of(self.base, self._config), self.base)

    def _tokenized(self, data: Any, sources: Sequence[Any]) -> tuple[list[Any], "PretrainedEncoder"]:
        tokens, is_language = self._tokens, sources[0].targets is None
        answers = is_language and data.form == "chat"
        if answers:
            found = [self._chats.of(source.texts, last_only=bool(data.answer)) for source in sources]
        else:
            found = [tokens.of(_chats.as_texts(source.texts), ended=is_language) for source in sources]
        rows = [row for some, _ in found for row in some]
        _survey.check(tokens, rows)
        lines = {"Tokens": _survey.lengths(rows, sum(cut for _, cut in found), answers)}
        if answers and self._chats.template:
            lines["Template"] = "the model has none, so each answer follows its prompt directly"
        stops = None
        if is_language and not self.base.is_early:
            stops = _writing.stops_of(tokens, self._chats.end if answers else None)
        parts = [Tokenized(some, source.targets) for (some, _), source in zip(found, sources, strict=True)]
        return parts, PretrainedEncoder(self, data, None, lines, stops, _survey.shown(tokens, rows[0], answers))

    def _try(self, loaded: _building.Loaded, outputs: int | None) -> None:
        """Find, on made-up samples, how this model's batches are padded and where its adapters go."""

        def new_model() -> Any:
            return self._configured(loaded.for_a_trial())

        with _building.trying(), explaining_failure("a sample", self.takes_images):
            if self.takes_images:
                inputs = {"pixel_values": self._pixels([_building.noise()])}
            elif outputs is None:
                inputs = self._tokens.unlabelled([self._tokens.made_up(8)])
            else:
                self._tokens.find_side(new_model())
                inputs = self._tokens.padded([self._tokens.made_up(8)])
        if not self.takes_images and self._tokens.side is None:
            warnings.warn(
                f"The outputs of {self.base.name} change with a batch's padding, so its test scores may differ from "
                "those of predict, which pads nothing.",
                stacklevel=3,
            )
        rank = self.sizes["lora"]
        if rank is None:
            return
        self._adapters = _adapters.tried(loaded, rank, new_model, inputs)
        if self._adapters is None:
            with _building.trying(), explaining_failure("a sample", self.takes_images):
                new_model()(**inputs)
            raise ValueError(
                f"{self.base.name} has no layer on which a LoRA adapter gets a gradient. Set model.lora=null, to train "
                "all weights."
            )

    def _configured(self, model: Any) -> Any:
        if self.takes_images:
            model.config.update(self._pixels.settings)
        else:
            _building.configure(model, pad_token_id=self._tokens.tokenizer.pad_token_id, use_cache=False)
            if self._config.is_encoder_decoder and not model.can_generate():
                _ends.allow_uneven(model)
        return model

    def _name_outputs(self, model: Any, loaded: _building.Loaded, outputs: _head.Outputs) -> None:
        outputs.name_in(model.config)
        if loaded.had_head and not self.base.is_early and not self._is_stored:
            known = [str(name) for _, name in sorted(self._config.id2label.items())]
            _head.inherit(model, loaded, outputs, known)

    def _loaded(self, outputs: int | None) -> _building.Loaded:
        if self.takes_images:
            return _building.load(self.base, "ImageClassification", checks.count("outputs", outputs, 1))
        if outputs is not None:
            return _building.load(self.base, "SequenceClassification", checks.count("outputs", outputs, 1))
        from transformers import MODEL_FOR_CAUSAL_LM_MAPPING

        if type(self._config) not in MODEL_FOR_CAUSAL_LM_MAPPING:
            raise ValueError(f"{self.base.name} cannot continue a text. {_building.NOT_CAUSAL}")
        return _building.load(self.base, "CausalLM", None)

    @cached_property
    def _tokens(self) -> Tokens:
        return Tokens(self.base, self._config, self.sizes["max_length"])

    @cached_property
    def _chats(self) -> _chats.Chats:
        return _chats.Chats(self._tokens)

    @cached_property
    def _pixels(self) -> Pixels:
        return Pixels(self.base, self._config, self.sizes["image_size"])


@dataclass(frozen=True, eq=False)
class PretrainedEncoder(Encoder):
    """The data's own encoder reads the raw inputs and names the answers. The model's preprocessing comes between.

    Attributes:
        white: a white pixel's value, for images that are arrays.
        stops: the tokens at which a language model stops.
        first_text: as the model gets it. It is a site's own data, and so is never stored.
    """

    pretrained: Pretrained
    data: Any
    white: int | None
    lines: dict[str, str] = field(default_factory=dict)
    stops: list[int] | None = None
    first_text: str | None = None

    @property
    def classes(self) -> list[Any] | None:
        return self.data.classes

    @property
    def summary(self) -> dict[str, str]:
        return self.data.summary | self.lines | ({} if self.first_text is None else {"First text": self.first_text})

    @property
    def digest(self) -> str:
        """Of the base's files that decide the outputs for this data."""
        base = self.pretrained.base
        return base.digest if self._answers_chats else base.plain_digest

    @property
    def _answers_chats(self) -> bool:
        return self.continues_texts and self.data.form == "chat"

    @property
    def continues_texts(self) -> bool:
        return not self.pretrained.takes_images and not self.data.state_dict()["target"]["names"]

    def encode(self, inputs: Any, **options: Any) -> Any:
        """Pixel values, or a dict of the model's arguments for texts."""
        return self._batch(self._listed(inputs, **options))

    def batches(self, inputs: Any, **options: Any) -> Iterator[Any]:
        return self._batches(self._listed(inputs, **options))

    def decode(self, outputs: Tensor) -> np.ndarray:
        return self.data.decode(outputs)

    def as_trained(self, kind: str, labels: Sequence[Any], axis: int | None, threshold: float) -> Self:
        is_open = isinstance(self.data, Encoder)  # a table's target has decided already
        return replace(self, data=self.data.as_trained(kind, labels, axis, threshold)) if is_open else self

    def predict(self, model: nn.Module, inputs: Any, **options: Any) -> np.ndarray:
        """A language model gives each text's greedy continuation, or its answer, of at most `max_new_tokens`."""
        if not self.continues_texts:
            return super().predict(model, inputs, **options)
        return np.array([*self.written(model, inputs, **options)], object)

    def written(
        self, model: nn.Module, inputs: Any, max_new_tokens: int | None = None, **options: Any
    ) -> Iterator[str]:
        """A language model's answers, one by one."""
        most = None if max_new_tokens is None else checks.count("max_new_tokens", max_new_tokens, 1)
        writer, tokens = layout.clone_sharing_frozen(model).eval(), self.pretrained._tokens
        _writing.make_greedy(writer, tokens, self.stops)
        for ids in map(self._prompt, self._listed(inputs, **options)):
            length = most or _writing.usual_length(tokens, len(ids), self._answers_chats)
            yield _writing.continuation(writer, tokens, ids, length)

    def beside_an_export(self, trained: dict[str, Any], outputs: int | None) -> dict[str, Any]:
        """The weights that an export does not hold as they are: adapters are merged, and a head may be scaled."""
        loaded, has_adapters = self.pretrained._loaded(outputs), self.pretrained.sizes["lora"] is not None
        return {name: value for name, value in trained.items() if has_adapters or (outputs and loaded.is_in_head(name))}

    def signature(self) -> str:
        """The data's own scaling is undone, so only its classes count among images."""
        data = self.data.classes if self.pretrained.takes_images else self.data.signature()
        meaning = self.data.meaning() if isinstance(self.data, ImageEncoder) else ""
        return f"{self.digest} {self.pretrained.sizes} {self.white} {data}{meaning}"

    def state_dict(self) -> dict[str, Any]:
        pretrained, adapters = self.pretrained, self.pretrained._adapters
        return {
            "kind": "pretrained",
            "base": pretrained.base.reference() | {"digest": self.digest},
            "sizes": pretrained.sizes,
            "edition": pretrained._edition,
            "adapters": adapters and asdict(adapters) | {"layers": list(adapters.layers)},
            "padding_side": None if pretrained.takes_images else pretrained._tokens.side,
            "stops": self.stops,
            "white": self.white,
            "lines": self.lines,
            "data": self.data.state_dict(),
        }

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], base: str | os.PathLike[str] | None = None) -> "PretrainedEncoder":
        """`base` says where the base model is now, if it has moved. Any other model than that is refused."""
        stored = state["base"]
        name, revision = (stored["name"], stored["revision"]) if base is None else (base, None)
        remedy = "Restore it, or give its folder as base=."
        if revision is None and base is None and not os.path.isdir(name):
            raise ValueError(f"The run's base model is no longer in {name}. {remedy}")
        with edition.using(state.get("edition", 2)):
            pretrained = Pretrained(name, revision=revision, **state["sizes"])
        data = encoders.from_state_dict(state["data"])
        encoder = cls(pretrained, data, state["white"], state["lines"], state.get("stops"))
        if stored["digest"] not in (None, encoder.digest):
            raise ValueError(f"The base model {name} has changed since the run trained on it. {remedy}")
        pretrained._data, adapters = data, state.get("adapters")
        pretrained._is_stored = adapters is not None or pretrained.sizes["lora"] is None
        if adapters is not None:
            pretrained._adapters = _adapters.Adapters(**adapters | {"layers": tuple(adapters["layers"])})
        if not pretrained.takes_images:
            pretrained._tokens.side = state.get("padding_side", "right")
        return encoder

    @classmethod
    def of_export(cls, state: dict[str, Any], folder: Any) -> "PretrainedEncoder":
        """With the whole model that was exported as its base."""
        state = state | {"sizes": state["sizes"] | {"lora": None}, "adapters": None}
        return cls.from_state_dict(state | {"base": state["base"] | {"digest": None}}, Path(folder))

    def _listed(self, inputs: Any, **options: Any) -> Any:
        if not self.pretrained.takes_images:
            return self.data.texts(inputs, **options)
        return (encoders.listed if self.white is None else self.data.samples)(inputs, **options)

    def _prompt(self, text: Any) -> list[int]:
        if self._answers_chats:
            return self.pretrained._chats.prompt(text)
        return self.pretrained._tokens.tokenizer(text, verbose=False)["input_ids"]

    def _batches(self, raw: Any) -> Iterator[Any]:
        size = _BATCH if self.pretrained.takes_images or self.pretrained._tokens.side else 1
        return (self._batch(raw[start : start + size]) for start in range(0, len(raw), size))

    def _batch(self, raw: Any) -> Any:
        if not self.pretrained.takes_images:
            tokens = self.pretrained._tokens
            if self._answers_chats:
                return tokens.unlabelled([self._prompt(chat)[-tokens.limit :] for chat in raw])
            rows, _ = tokens.of(_chats.as_texts(raw))
            return tokens.unlabelled(rows) if self.continues_texts else tokens.padded(rows)
        if self.white is None:
            return self.pretrained._pixels(self.data.pictures(raw, upright=True))
        return self.pretrained._pixels([from_array(image, self.white) for image in raw])
