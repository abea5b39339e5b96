"""From a log to a model, and how closely that matches it."""
