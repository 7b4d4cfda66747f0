"""The errors that commands turn into one message and an exit status."""


class InputError(ValueError):
    """A mistake that the user can fix. The message names the input, the cause and the remedy.

    Commands print the message, and exit with status 2.

    Examples
    --------
    >>> from cpjdot import InputError
    >>> from cpjdot.config import load_settings
    >>> try:
    ...     load_settings(None, {"eval.alpah": 0.1})
    ... except InputError as error:
    ...     print(error)
    Unknown setting eval.alpah. Did you mean eval.alpha?
    """


class DivergedError(RuntimeError):
    """Training gave a loss that is not finite or exceeds 10⁶, or predictions that are not finite.

    Commands print the message, and exit with status 1. A search counts the trial as failed.

    Examples
    --------
    >>> from cpjdot import DivergedError
    >>> from cpjdot.config import load_settings
    >>> from cpjdot.data.load import load_task
    >>> from cpjdot.training import train
    >>> changes = {"method.name": "st", "train.steps": 12, "train.learning_rate": 1e9}
    >>> settings = load_settings(None, changes)
    >>> try:
    ...     train(settings, load_task(settings))
    ... except DivergedError:
    ...     print("Lower the learning rate.")
    Lower the learning rate.
    """
