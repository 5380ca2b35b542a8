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

# So small a model stays on plateaus unless it starts larger and its optimiser forgets quickly.
batch_size: 200
optim:
  learning_rate: 0.03
  betas: [0.6, 0.9]
  warmup: 0.05
  decay_to: 0.02
trainer:  # any argument of Lightning's Trainer
  max_epochs: 8  # for every method: the three proxies together see what one final model does
  gradient_clip_val: 1.0
