"""A `score` that can say where its rows are, as `predict` can."""

import os
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import accuracy_score, r2_score

from storage.tables.points import open_points


class PlacedScore:
    """Goes before scikit-learn's mixin, whose `score` it replaces."""

    predict: Any

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        graph: Any = None,
        nodes: Any = None,
        coordinates: Any = None,
    ) -> float:
        """R² for a regression, and accuracy for classes.

        `graph`, `nodes` and `coordinates` place the rows among the fitted nodes, as in `predict`.
        """
        predicted = self.predict(X, graph, nodes=nodes, coordinates=coordinates)
        truth = open_points(y).read_all() if isinstance(y, str | os.PathLike) else np.asarray(y)
        metric = accuracy_score if is_classifier(self) else r2_score
        return float(metric(truth, predicted, sample_weight=sample_weight))
