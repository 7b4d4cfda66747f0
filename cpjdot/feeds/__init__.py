"""From samples to batches of tensors: drawing rows, decoding images and augmenting them."""
