# Fine-tune a pretrained model on the mixture that is best for your own examples:
#   mixmix train --config finetune.yaml --data.path SOURCES --mixmax.target EXAMPLES
format_version: 2
track: text
methods: [mixmax, unimax]
seed: 0

data:
  path: null  # a folder with a file or a sub-folder for each source; null makes a small corpus
own_tokenizer: true

model:
  # Small enough for a CPU. Name your own model on the Hub, or its folder, and tune the rate for it.
  checkpoint: EleutherAI/pythia-14m

context: 256
batch_size: 8
max_held_out: 256
optim:
  learning_rate: 0.00003
  weight_decay: 0
  warmup: 0.05
  decay_to: 0
trainer:  # any argument of Lightning's Trainer
  max_steps: 200
  gradient_clip_val: 1.0

mixmax:
  search: experts
  target: null  # a file of examples, or several by name. With none, the weights are UniMax's
  keep: false  # true holds the model close to its start; or a file of examples or prompts to keep
  max_drift: null  # how close, in nats a token; by default 0.2
