"""The error raised for anything a user can put right."""


class InputError(ValueError):
    """The data, a parameter or a path cannot be used. The message names the cause and the place.

    Examples
    --------
    >>> import distsolve
    >>> try:
    ...     distsolve.solve([0.0, 1.0], distsolve.Graph([(0, 1)]), -1)
    ... except distsolve.InputError as error:
    ...     print(error)
    gamma must be a finite number that is not negative, not -1
    """
