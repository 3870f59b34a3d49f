# Writes count_models_in_r.json from R's stats, MASS, pscl and sandwich. From this folder:
#   Rscript count_models_in_r.R
# The cases' formulas and arguments are read by test_counts_against_r.py too.
suppressMessages({library(MASS); library(pscl); library(sandwich)})
d <- subset(read.csv("../../data/RandHIE.csv.gz"), year == 1 & site == 1)

cases <- list()
add <- function(fitter, formula, ...) {
  cases[[length(cases) + 1]] <<- list(fitter = fitter, formula = formula, arguments = list(...))
}
visits <- "mdvis ~ xage + female + factor(coins)"
exposed <- "mdvis ~ xage + female + offset(lfam / 3)"
for (link in c("log", "sqrt", "identity")) {
  add("glm", visits, family = "poisson", link = link)
  add("glm_nb", visits, link = link)
}
add("glm", exposed, family = "poisson", weights = "num")
add("glm", "mdvis ~ 0 + xage", family = "poisson", offset = "lfam")
add("glm", "drugdol ~ xage + factor(coins)", family = "quasipoisson", weights = "num", offset = "lfam")
add("glm_nb", exposed, weights = "num")
for (link in c("inverse", "log", "identity")) {
  add("glm", "outpdol ~ xage + female", family = "Gamma", link = link, subset = "outpdol > 0")
  add("glm", "disea ~ xage + female", family = "gaussian", link = link, subset = "disea > 0", weights = "num")
}
add("glm", "meddol ~ xage + female + offset(lfam)", family = "Gamma", link = "log", subset = "meddol > 0", weights = "num")
add("glm", "I(disea - 20) ~ xage * female + offset(lfam)")
for (link in c("logit", "probit", "cloglog", "cauchit", "log")) {
  add("glm", "totadm > 0 ~ xage + female", family = "binomial", link = link)
}
add("glm", "factor(pmin(mdvis, 2)) ~ xage + offset(lfam)", family = "binomial", weights = "num")
add("glm", "cbind(notmdvis, mdvis) ~ xage + female", family = "binomial")
add("glm", "cbind(notmdvis, mdvis + 1) ~ xage + female", family = "binomial", weights = "num")
add("glm", "I(notmdvis / (notmdvis + mdvis + 1)) ~ xage", family = "binomial", weights = "notmdvis + mdvis + 1")
add("glm", "cbind(notmdvis, mdvis) ~ xage + female", family = "quasibinomial")
both <- "mdvis ~ xage + female | logc + female"
for (fitter in c("zeroinfl", "hurdle")) {
  for (dist in c("poisson", "negbin", "geometric")) add(fitter, "mdvis ~ xage + female | lfam", dist = dist)
  for (link in c("probit", "cloglog", "cauchit")) add(fitter, both, link = link)
  add(fitter, "mdvis ~ xage | female", link = "log")
  add(fitter, exposed, weights = "num")
  add(fitter, "mdvis ~ xage | female + offset(lfam)", offset = "lfam / 9")
  add(fitter, "mdvis ~ xage + female | lfam", dist = "geometric", weights = "1 + female")
}
add("hurdle", both, zero_dist = "poisson", dist = "negbin")
add("hurdle", exposed, zero_dist = "geometric")

fit_case <- function(case) {
  given <- case$arguments
  for (name in intersect(names(given), c("weights", "offset", "subset"))) given[[name]] <- str2lang(given[[name]])
  if (case$fitter == "glm") {
    family <- if (is.null(given$family)) "gaussian" else given$family
    given$family <- do.call(family, given[names(given) == "link"])
    given$link <- NULL
  }
  if (!is.null(given$link) && case$fitter == "glm_nb") given$link <- as.name(given$link)
  names(given)[names(given) == "zero_dist"] <- "zero.dist"
  given$control <- switch(case$fitter,
    zeroinfl = zeroinfl.control(reltol = 1e-15), hurdle = hurdle.control(reltol = 1e-15),
    glm.control(epsilon = 1e-13, maxit = 200))
  do.call(sub("_", ".", case$fitter), c(list(as.formula(case$formula), data = quote(d)), given))
}

record <- function(case) {
  fit <- fit_case(case)
  errors <- function(v) sqrt(diag(v))
  some <- function(x) c(x[1:3], sum(x^2))
  found <- list(coef = coef(fit), se = errors(vcov(fit)), loglik = c(logLik(fit)), aic = AIC(fit),
                pearson = some(residuals(fit, "pearson")), fitted = some(fitted(fit)))
  if (inherits(fit, "glm")) {
    predicted <- predict(fit, d[1:3, ], type = "response", se.fit = TRUE)
    dropped <- drop1(fit, test = "Chisq")[-1, ]
    # R's drop1 leaves theta out of the AIC, though its AIC() counts it.
    if (case$fitter == "glm_nb") dropped$AIC <- dropped$AIC + 2
    table <- suppressWarnings(anova(fit, test = "Chisq"))
    found <- c(found, list(
      deviances = c(fit$deviance, fit$null.deviance, fit$df.residual, fit$df.null),
      dispersion = summary(fit)$dispersion, residuals = some(residuals(fit)),
      working = some(residuals(fit, "working")), link = predict(fit, d[1:3, ]),
      predicted = c(predicted$fit, predicted$se.fit), HC0 = errors(sandwich(fit)),
      anova = c(table$`Resid. Dev`, table[-1, 5]), drop1 = unlist(dropped)))
    # sandwich scales its two factors by different counts of rows if some have no trials.
    if (any(fit$prior.weights == 0)) found$HC0 <- found$HC0 * nrow(d) / sum(fit$prior.weights > 0)
    if (case$fitter == "glm_nb") found$theta <- c(fit$theta, fit$SE.theta)
  } else {
    for (type in c("count", "zero")) found[[type]] <- some(predict(fit, type = type))
    found$prob <- predict(fit, type = "prob")[1, 1:4]
    if (identical(case$arguments$dist, "negbin")) found$theta <- c(fit$theta, fit$SE.logtheta)
  }
  c(case, list(names = I(names(coef(fit))), want = lapply(found, function(x) I(signif(unname(x), 9)))))
}
lines <- sapply(cases, function(case) jsonlite::toJSON(record(case), auto_unbox = TRUE, digits = NA, na = "null"))
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "count_models_in_r.json")
