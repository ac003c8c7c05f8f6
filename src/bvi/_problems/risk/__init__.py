"""Risk measures, which map the costs of a player in all scenarios to one number."""
