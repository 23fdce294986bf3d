"""The ways to describe a plant: functions, formulas, samples and trims; and `Plant` itself."""
