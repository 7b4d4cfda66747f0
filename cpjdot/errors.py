"""The errors that commands turn into one message and an exit status."""


class InputError(ValueError):
    """A mistake the user can fix. The message names the input, the cause and the remedy."""


class DivergedError(RuntimeError):
    """Training produced a loss or a prediction that is not finite."""
