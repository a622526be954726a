"""What the commands do around their passes: workers, plans, scratch space and stores."""
