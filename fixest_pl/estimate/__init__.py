"""One pipeline for all estimators: options, plan, data, samples, design, estimates."""
