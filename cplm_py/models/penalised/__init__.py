"""Lasso, ridge, elastic net and group lasso: `glmnet` and `cv_glmnet`."""
