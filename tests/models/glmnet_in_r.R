# Writes glmnet_in_r.json, from R's glmnet 4.1-6 on the shipped RandHIE. Run it from this folder.
library(glmnet)
glmnet.control(epsnr = 1e-12, mxitnr = 200, fdev = 0)
d <- read.csv("../../data/RandHIE.csv.gz")[1:600, ]
x <- model.matrix(~ factor(coins) + xage + female + disea, d)[, -1]
w <- 1 + d$female + d$xage / 50
tweedie <- statmod::tweedie(1.6, 0)
path <- function(y, family, ...) {
  fit <- glmnet(x, y, family = family, weights = w, nlambda = 4, lambda.min.ratio = 0.01,
                thresh = 1e-14, ...)
  c(fit$lambda, fit$dev.ratio, as.matrix(coef(fit)))
}
cv <- cv.glmnet(x, d$meddol, family = tweedie, weights = w, lambda = c(1, 0.3, 0.1, 0.01),
                foldid = 0:599 %% 4 + 1, thresh = 1e-14)
found <- list(
  tweedie = path(d$meddol, tweedie, penalty.factor = c(1, 1, 1, 2, 0, 1)),
  gaussian = path(d$mdvis, gaussian(), alpha = 0.4, standardize = FALSE),
  poisson = path(d$mdvis, poisson(), alpha = 0.7, offset = d$xage / 100),
  binomial = path(d$mdvis > 0, quasibinomial("probit")),
  cv = c(cv$cvm, cv$cvsd, cv$lambda.min, cv$lambda.1se)
)
lines <- sprintf('"%s": [%s]', names(found), sapply(found, function(v) toString(signif(v, 9))))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "glmnet_in_r.json")
