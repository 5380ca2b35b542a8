# Weights found on small models, then used for a larger one that is sharded over eight GPUs:
#   mixmix train --config multi_gpu.yaml --data.path CORPUS --data.tokenizer tokenizer.json
# The sizes and rates are starting points. They have not been tuned, or run at this size.
track: text
methods: [mixmax, balanced]

context: 1024
batch_size: 64  # over all ranks, so it stays the same when their number changes
max_held_out: 4096

model: {type: llama, hidden_size: 2048, num_layers: 16, num_heads: 16}
optim: {learning_rate: 0.0004, weight_decay: 0.1, warmup: 0.02, decay_to: 0.1}

proxy:
  model: {type: llama, hidden_size: 512, num_layers: 8, num_heads: 8}
  steps: 4000
  learning_rate: 0.001

mixmax:
  max_passes: 4

trainer:
  accelerator: gpu
  devices: 8
  strategy: fsdp2  # shards the final model; proxies are never sharded
  precision: bf16-mixed
  max_steps: 40000
  accumulate_grad_batches: 8
  gradient_clip_val: 1.0
checkpoint_seconds: 900
