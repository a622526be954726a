"""The decoder of `quad-ans`, which the first release wrote. docs/quad-ans-format.md specifies its bytes."""
