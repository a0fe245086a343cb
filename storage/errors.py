"""The error raised for anything a user can put right."""


class InputError(ValueError):
    """The data, a parameter or a path cannot be used. The message names the cause and the place."""
