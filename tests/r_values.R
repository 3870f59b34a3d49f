# Writes r_values.json, the values that the tests of cpglm and of formulas compare with.
# Run from this folder with R 4.2, statmod, mgcv, sandwich and jsonlite: Rscript r_values.R
suppressMessages({library(statmod); library(sandwich); library(splines)})
paid <- read.csv("../data/clrd.csv")
health <- read.csv("../data/RandHIE.csv.gz")[1:3000, ]
errors <- function(v) unname(sqrt(diag(v)))

# glm() at each p, with the likelihood from mgcv's density, maximised over phi and then over p.
tweedie_fit <- function(formula, data, power, weights, cluster) {
  data$w <- eval(str2lang(weights), data)
  at <- function(p) {
    start <- rep(mean(eval(str2lang(formula)[[2]], data)), nrow(data))
    fit <- do.call(glm, list(as.formula(formula), tweedie(p, power), data, quote(w),
                             mustart = start, control = list(epsilon = 1e-14, maxit = 200)))
    loglik <- function(s) sum(mgcv::ldTweedie(fit$y, fitted(fit), rho = s - log(fit$prior.weights),
                                              theta = rep(qlogis(p - 1), length(fit$y)), a = 1 + 1e-12, b = 2 - 1e-12)[, 1])
    best <- optimize(loglik, log(deviance(fit) / nobs(fit)) + c(-1, 1), maximum = TRUE, tol = 1e-9)
    list(fit = fit, phi = exp(best$maximum), loglik = best$objective)
  }
  p <- optimize(function(p) at(p)$loglik, c(1.3, 1.9), maximum = TRUE, tol = 1e-8)$maximum
  best <- at(p)
  fit <- best$fit
  kinds <- c("deviance", "pearson", "working", "response")
  list(formula = formula, link = power, weights = weights, cluster = cluster, p = p, phi = best$phi,
       loglik = best$loglik, names = names(coef(fit)), coef = unname(coef(fit)), se = errors(vcov(fit)),
       deviance = deviance(fit), df = df.residual(fit), hc0 = errors(vcovHC(fit, "HC0")),
       clustered = errors(vcovCL(fit, data[names(fit$y), cluster, drop = FALSE], type = "HC0")),
       residuals = sapply(kinds, function(k) unname(residuals(fit, k)[1:3]), simplify = FALSE),
       partial = unname(residuals(fit, "partial")[1, ]),
       response_se = unname(predict(fit, data[1:3, ], "response", se.fit = TRUE)$se.fit),
       anova_f = anova(fit, test = "F")$F[-1], drop1_f = I(drop1(fit, test = "F")$F[-1]))
}

formulas <- c(
  "~ factor(coins) * female - 1", "~ xage:factor(year) + ordered(coins)", "~ (xage + factor(year) + child)^2",
  "~ factor(coins) / xage", "~ xage + disea %in% factor(year)", "~ 0 + xage + xage:factor(year) + factor(coins)",
  "~ poly(xage, 3) + poly(xage, disea, degree = 2)", "~ ns(xage, 4) + bs(disea, knots = c(5, 15), degree = 2)",
  "~ cut(xage, 4) + cut(income, c(-1, 1500, 1e5), right = FALSE)", "~ scale(linc) + I(xage - mean(xage))",
  "~ cut(xage, quantile(xage), include.lowest = TRUE)", "~ C(factor(year), helmert) + C(factor(coins), base = 2)",
  "~ relevel(factor(coins), ref = '50') + interaction(female, child)", "~ I(year %% 2) + I(-xage^2 / 1e4) + round(linc, 1)",
  "~ I(coins %in% c(25, 50) | !female) + ifelse(xage > 40, 'old', 'Young')", "~ log(xage + 1, 2) + educdec + pmin(xage, 50, 2 * disea)",
  "~ factor(year):factor(female)", "~ factor(year, levels = 5:1, labels = 'y')")
design <- function(formula) {
  x <- model.matrix(as.formula(formula), health)
  list(formula = formula, names = colnames(x), rows = nrow(x), sums = c(crossprod(x, sin(seq_len(nrow(x))))))
}

jsonlite::write_json(auto_unbox = TRUE, digits = 11, path = "r_values.json", list(
  clrd = list(tweedie_fit("IncPaid ~ factor(DevelopmentLag) + AccidentYear + offset(log(EarnedPremNet))", paid, 0, "1", "GRCODE"),
              tweedie_fit("I(IncPaid/EarnedPremNet) ~ DevelopmentLag + AccidentYear", paid, 0, "sqrt(EarnedPremNet)", c("GRCODE", "AccidentYear"))),
  RandHIE = list(tweedie_fit("outpdol ~ factor(coins) * female + ns(xage, 2) + educdec", health, 0, "time", "zper"),
                 tweedie_fit("outpdol ~ female + xage", health, 0.5, "1", "zper"),
                 tweedie_fit("outpdol ~ female + xage", health, 1, "1", "zper"),
                 tweedie_fit("outpdol ~ female + child", health, -1, "1", "zper")),
  designs = lapply(formulas, design)))
