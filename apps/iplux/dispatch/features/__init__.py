"""What a dispatch or a schedule may add to a form: security, ramps, storage, a budget, dropouts."""
