"""Arguments, configs, progress and plots. No mathematics."""
