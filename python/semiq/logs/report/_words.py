"""A planner's words for the labels of the tables and pictures."""

_LABELS = {
    "model": "Model",
    "Poisson": "Steady demand",
    "time-varying Poisson": "Clock pattern alone",
    "observed": "Seen in the log",
    "observed, 90% range": "Seen, give or take",
    "time above the model": "Time spent above the model",
    "mean": "average",
    "regime": "demand",
    "mean sojourn": "typical spell",
    "speed": "pace of service",
}


def label(name: str) -> str:
    return _LABELS.get(name, name)
