"""What a fine-tuned model must keep: samples, and the starting model's predictions on them."""
