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
  config: {intermediate_size: 8, max_position_embeddings: 12}

batch_size: 100  # at 200, a proxy now and then stays on a plateau
optim:
  learning_rate: 0.01
trainer: {}  # any argument of Lightning's Trainer; 20 epochs unless you set a length
