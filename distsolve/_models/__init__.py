"""The models: what each reads, the loss it makes of that on a block, and how it is solved."""
