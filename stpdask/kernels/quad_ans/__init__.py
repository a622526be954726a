"""The decoder of `quad-ans`, which the first release wrote. docs/formats/quad-ans.md specifies its bytes."""
