# Fine-tune a pretrained model on the mixture that is best for your own examples:
#   mixmix train --config finetune.yaml --data.path SOURCES --mixmax.target EXAMPLES
format_version: 2
track: text
methods: [mixmax, unimax]  # unimax: equal shares of tokens, within 4 passes over each source
seed: 0

data:
  path: null  # a folder with a file or a sub-folder for each source; null makes a small corpus
own_tokenizer: true

model:
  # Small enough for a CPU. For your own model, give its Hub name or folder, and tune learning_rate.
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
  # A file of examples, or a mapping from names to files. With no target, mixmax gives the sources
  # equal shares of examples, within 4 passes. That differs from unimax if example lengths differ.
  target: null
  train_on_target: false  # true also trains on those examples, in the way that trials find best
  target_metric: null  # exact_match, accuracy, loss or MODULE:FUNCTION; by default the form decides
  keep: false  # true keeps the model close to its start; or give a file of examples or prompts
  max_drift: null  # limit for keep, as KL divergence in nats per token; by default 0.2
