"""The form of the lines that `tipcal check` prints."""


def labelled(label: str, text: str) -> str:
    """Return `text` after its label, which is padded so that successive lines align."""
    heading = f"{label}:" if label else ""
    return f"{heading:<12} {text}"


def duration(seconds: float) -> str:
    """Return a duration in the largest unit of which it has at least two."""
    for seconds_per_unit, unit in ((86400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * seconds_per_unit:
            return f"{seconds / seconds_per_unit:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
