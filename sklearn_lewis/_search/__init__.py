"""A grid search whose candidates and folds share their weights, samples and passes."""

from ._search_cv import LewisSearchCV
