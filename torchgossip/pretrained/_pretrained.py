"""A pretrained model as users name it, and its encoder."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from torch import Tensor, nn

from torchgossip.data import encoders, grouping
from torchgossip.data.encoders import ArrayEncoder, Encoder, ImageEncoder
from torchgossip.data.preparation import Splits
from torchgossip.pretrained import _building, _files
from torchgossip.pretrained._libraries import LOCAL, loading, require_installed
from torchgossip.pretrained._memory import require_room_for_steps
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
        self.base = _files.locate(name if isinstance(name, os.PathLike) else str(name), revision and str(revision))
        with loading(self.base.name):
            from transformers import MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING, AutoConfig

            self._config = AutoConfig.from_pretrained(self.base.folder, **LOCAL)
            self.takes_images = type(self._config) in MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING
        if self.sizes[unused := "max_length" if self.takes_images else "image_size"] is not None:
            raise ValueError(f"{name} takes {'images' if self.takes_images else 'texts'}. Remove model.{unused}.")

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
            tokens, cuts = zip(*(self._tokens.of(s.texts, ended=s.targets is None) for s in sources), strict=True)
            parts = [Tokenized(rows, source.targets) for rows, source in zip(tokens, sources, strict=True)]
            line = f"up to {max(len(row) for rows in tokens for row in rows):,} a text"
            line += f"; {sum(cuts):,} of {len(train) + len(test):,} texts are cut (model.max_length)" * any(cuts)
            encoder = PretrainedEncoder(self, own, None, {"Tokens": line})
        elif self.takes_images:
            raise ValueError(f"{self.base.name} takes images. Set data=image_folder, or choose a model for your data.")
        else:
            raise ValueError(f"{self.base.name} takes texts. Set data=table, and name their column in data.text.")
        for part, source in zip(parts, sources, strict=True):
            vars(part).update(encoder=encoder, classes=encoder.classes, groups=grouping.groups(source))
            vars(part).update(together=getattr(source, "together", None))
        return parts[0], parts[1]

    def model(self, outputs: int | None = None) -> nn.Module:
        """With a head of that many outputs, or else a causal language model. New weights are drawn at random."""
        model = _building.build(self._loaded(outputs), self.sizes["lora"])
        if self.takes_images:
            model.config.update(self._pixels.settings)
        else:
            model.config.update({"pad_token_id": self._tokens.tokenizer.pad_token_id, "use_cache": False})
        return model

    def check_memory(self, model: nn.Module, train: Any, batch_size: int) -> None:
        """Refuse a batch size at which a step on the prepared dataset could not be held."""
        largest = (
            {"pixel_values": train[0][0][None]}
            if self.takes_images
            else self._tokens.padded([max(train.tokens, key=len)])
        )
        require_room_for_steps(model, largest, batch_size)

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
    def _pixels(self) -> Pixels:
        return Pixels(self.base, self._config, self.sizes["image_size"])


@dataclass(frozen=True, eq=False)
class PretrainedEncoder(Encoder):
    """The data's own encoder reads the raw inputs and names the answers. The model's preprocessing comes between.

    Attributes:
        white: a white pixel's value, for images that are arrays.
    """

    pretrained: Pretrained
    data: Any
    white: int | None
    lines: dict[str, str] = field(default_factory=dict)

    @property
    def classes(self) -> list[Any] | None:
        return self.data.classes

    @property
    def summary(self) -> dict[str, str]:
        return self.data.summary | self.lines

    @property
    def digest(self) -> str:
        """Of the base's files."""
        return self.pretrained.base.digest

    @property
    def continues_texts(self) -> bool:
        return not self.pretrained.takes_images and not self.data.state_dict()["target"]["names"]

    def encode(self, inputs: Any, **options: Any) -> Any:
        """Pixel values, or a dict of the model's arguments for texts."""
        return self._batch(self._listed(inputs, **options))

    def batches(self, inputs: Any, **options: Any) -> Iterator[Any]:
        raw = self._listed(inputs, **options)
        return (self._batch(raw[start : start + _BATCH]) for start in range(0, len(raw), _BATCH))

    def decode(self, outputs: Tensor) -> np.ndarray:
        return self.data.decode(outputs)

    def as_trained(self, kind: str, labels: Sequence[Any], axis: int | None, threshold: float) -> Self:
        is_open = isinstance(self.data, Encoder)  # a table's target has decided already
        return replace(self, data=self.data.as_trained(kind, labels, axis, threshold)) if is_open else self

    def predict(self, model: nn.Module, inputs: Any, **options: Any) -> np.ndarray:
        """A language model answers with each text's likeliest continuation, of at most `max_new_tokens`."""
        if not self.continues_texts:
            return super().predict(model, inputs, **options)
        most = checks.count("max_new_tokens", options.pop("max_new_tokens", 32), 1)
        writer = layout.clone_sharing_frozen(model).eval()
        answers = [self.pretrained._tokens.continuation(writer, text, most) for text in self._listed(inputs, **options)]
        return np.array(answers, object)

    def signature(self) -> str:
        """The data's own scaling is undone, so only its classes count among images."""
        data = self.data.classes if self.pretrained.takes_images else self.data.signature()
        return f"{self.pretrained.base.digest} {self.pretrained.sizes} {self.white} {data}"

    def state_dict(self) -> dict[str, Any]:
        model = {"base": self.pretrained.base.reference(), "sizes": self.pretrained.sizes}
        return {"kind": "pretrained", **model, "white": self.white, "lines": self.lines, "data": self.data.state_dict()}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], base: str | os.PathLike[str] | None = None) -> "PretrainedEncoder":
        """`base` says where the base model is now, if it has moved. Any other model than that is refused."""
        stored = state["base"]
        name, revision = (stored["name"], stored["revision"]) if base is None else (base, None)
        remedy = "Restore it, or give its folder as base=."
        if revision is None and base is None and not os.path.isdir(name):
            raise ValueError(f"The run's base model is no longer in {name}. {remedy}")
        pretrained = Pretrained(name, revision=revision, **state["sizes"])
        if pretrained.base.digest != stored["digest"]:
            raise ValueError(f"The base model {name} has changed since the run trained on it. {remedy}")
        return cls(pretrained, encoders.from_state_dict(state["data"]), state["white"], state["lines"])

    def _listed(self, inputs: Any, **options: Any) -> Any:
        if not self.pretrained.takes_images:
            return self.data.texts(inputs, **options)
        return (encoders.listed if self.white is None else self.data.samples)(inputs, **options)

    def _batch(self, raw: Any) -> Any:
        if not self.pretrained.takes_images:
            return self.pretrained._tokens.padded(self.pretrained._tokens.of(raw)[0])
        if self.white is None:
            return self.pretrained._pixels(encoders.as_pictures(raw, upright=True))
        return self.pretrained._pixels([from_array(image, self.white) for image in raw])
