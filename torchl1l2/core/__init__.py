"""What solvers, recovery and networks share: validation, batches, the model, algebra on supports."""
