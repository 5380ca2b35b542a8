# The paper's sequence task: three Markov chains, and its 688-parameter GPTNeo.
track: markov
methods: [mixmax, balanced, groupdro, doremi]
seed: 0

data:
  chains: 3
  states: 4
  magnitude: 1.0  # higher makes the chains more alike
  max_length: 10
  train_per_length: 800
  test_per_length: 200

model:
  hidden_size: 6
  num_layers: 2
  num_heads: 2
  config: {intermediate_size: 8, max_position_embeddings: 12, initializer_range: 0.1}

# A model this small gets stuck on plateaus without a large initializer_range and low betas.
batch_size: 200
optim:
  learning_rate: 0.03
  betas: [0.6, 0.9]
  warmup: 0.05
  decay_to: 0.02
trainer:  # any argument of Lightning's Trainer
  max_epochs: 8  # for every model, so the three proxies together cost as much as a final model
  gradient_clip_val: 1.0
