# Domain weights for a small language model, adapted while it trains.
track: text
methods: [mixmax, balanced]
seed: 0

data:
  path: null       # a folder with one JSONL file per domain; null makes a small corpus
  tokenizer: null  # a tokenizer.json, a tokenizer's folder or a Hub name; null means bytes

model:
  type: llama
  hidden_size: 64
  num_layers: 2
  num_heads: 4
  mlp_ratio: 2

context: 64
batch_size: 32
optim:
  name: muon  # or adamw, with a rate near 0.003
  learning_rate: 0.02
  warmup: 0.05
  decay_to: 0.1
trainer:  # any argument of Lightning's Trainer
  max_steps: 300
  gradient_clip_val: 1.0

mixmax:
  objective: worst  # or mean, excess or target
