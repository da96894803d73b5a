_target_: torchgossip.models.Pretrained
name: ???  # on the Hugging Face hub, or a folder
lora: null  # the adapters' rank; null trains all weights
revision: null  # on the hub; a run keeps the one that it began with
max_length: null  # tokens of a text; by default the most that the model takes
image_size: null  # pixels a side; by default the model's own
