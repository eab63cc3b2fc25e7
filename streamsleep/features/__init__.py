"""What a model sees of an epoch: front ends describe it, and normalisers take the amplifier out."""
