"""The trainable policies: networks and the laws of their actions. Nothing here imports Ray."""
