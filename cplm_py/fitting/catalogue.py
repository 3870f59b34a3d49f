"""The fitters that can be chosen by name."""

#: Those that are called as ``f(formula, data)``.
ONE_FORMULA_FITTERS = (
    *("cplm", "cpglm", "zcpglm", "cpglmm", "bcplm"),
    *("glm", "glm_nb", "zeroinfl", "hurdle", "zerotrunc", "sevreg"),
    *("glmer", "lmer", "hglm"),
)
FITTERS = (*ONE_FORMULA_FITTERS, "copreg", "freqsev", "bivreg", "bivreg_rank", "gini", "log_means")
