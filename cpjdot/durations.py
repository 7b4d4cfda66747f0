"""Estimates of how long a job will take, as people say them."""

# Work that takes longer is announced with an estimate.
LONG_SECONDS = 20


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(5, round(seconds / 5) * 5)} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"
