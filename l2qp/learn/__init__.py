"""PDQP-Net: its inputs, its two forward passes, training, and model files."""
