"""Fine-tuning a model from Hugging Face. Its libraries load only when one is made."""

from torchgossip.pretrained._exporting import export
from torchgossip.pretrained._pretrained import Pretrained, PretrainedEncoder

__all__ = ["Pretrained", "PretrainedEncoder", "export"]
