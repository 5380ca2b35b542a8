# Domain weights for a small language model, adapted while it trains.
track: text
methods: [mixmax, balanced]
seed: 0

data:
  path: null       # a folder with one JSONL file per domain; null makes a small corpus
  tokenizer: null  # a tokenizer.json, a tokenizer's folder or a Hub name; null means bytes

model:
  hidden_size: 64
  num_layers: 2
  num_heads: 4

context: 64
batch_size: 32
optim:
  learning_rate: 0.005
  warmup: 0.05
  decay_to: 0.1
trainer:  # any argument of Lightning's Trainer; 1,200 steps unless you set a length
  gradient_clip_val: 1.0

mixmax:
  objective: worst  # or excess, or target
