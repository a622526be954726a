"""The passes of `compress`: sample, code, adjust until the target is met, pack."""
