# Writes count_mixed_in_r.json. Run it from the repository's root.
suppressMessages({library(lme4); library(glmmTMB); library(MASS)})
d <- subset(read.csv("data/RandHIE.csv.gz"), site == 1)
d <- d[seq_len(600), ]
d$w <- 1 + d$year %% 2
d$any <- as.numeric(d$mdvis > 0)
tight <- glmerControl("bobyqa", tolPwrss = 1e-11, optCtrl = list(rhoend = 1e-9))
some <- function(x) c(x[1:3], sum(x^2))
of_lme4 <- function(m) list(
  coef = fixef(m), se = sqrt(diag(as.matrix(vcov(m)))), loglik = c(logLik(m)), aic = AIC(m),
  variance = VarCorr(m)$zper[1, 1], ranef = some(ranef(m)$zper[, 1]), fitted = some(fitted(m)),
  residuals = some(residuals(m)), pearson = some(residuals(m, "pearson")))
of_tmb <- function(m) list(
  coef = c(fixef(m)$cond, fixef(m)$zi), loglik = c(logLik(m)),
  se = sqrt(diag(vcov(m, full = TRUE)))[seq_along(c(fixef(m)$cond, fixef(m)$zi))],
  variance = VarCorr(m)$cond$zper[1, 1], fitted = some(fitted(m)))
of_pql <- function(m) list(
  coef = fixef(m), se = sqrt(diag(vcov(m))), dispersion = m$sigma^2,
  variance = as.matrix(m$modelStruct$reStruct$zper)[1, 1] * m$sigma^2, ranef = some(ranef(m)[, 1]))
pql <- function(f, family) glmmPQL(f, ~ 1 | zper, family, d, verbose = FALSE, niter = 50)
counts <- mdvis ~ I(xage / 10) + female + (1 | zper)
zero <- function(family) glmmTMB(counts, d, family, ziformula = ~ 1)
normal <- log1p(meddol) ~ I(xage / 10) + factor(coins) + (year | zper)
exact <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-9))
reml <- lmer(normal, d, weights = w, control = exact)
smaller <- lmer(log1p(meddol) ~ I(xage / 10) + (year | zper), d, weights = w, control = exact)
restricted <- function(family) glmmTMB(counts, d, family, REML = TRUE)
nb <- glmmTMB(counts, d, nbinom2)
hl <- restricted(nbinom2)
simple <- lmer(log1p(meddol) ~ female + (1 | zper), d)
found <- list(
  reml = c(of_lme4(reml), list(sigma = sigma(reml), F = anova(reml)[["F value"]],
    squares = anova(reml)[["Sum Sq"]], chisq = anova(smaller, reml)$Chisq[2])),
  ml = of_lme4(lmer(normal, d, REML = FALSE, control = exact)),
  profile = list(ends = t(confint(simple, quiet = TRUE)[c(3, 4, 1, 2), ])),
  poisson = of_lme4(glmer(counts, d, poisson, control = tight)),
  weighted = of_lme4(glmer(counts, d, poisson, weights = w, offset = log(time), control = tight)),
  quadrature = of_lme4(glmer(counts, d, poisson, nAGQ = 9, control = tight))[-(3:4)],
  fixed_theta = of_lme4(glmer(counts, d, negative.binomial(2), control = tight))[-c(2, 4)],
  binomial = of_lme4(glmer(any ~ female + (1 | zper), d, binomial, control = tight)),
  trials = of_tmb(glmmTMB(cbind(pmin(mdvis, 5), 5 - pmin(mdvis, 5)) ~ female + (1 | zper), d,
    binomial)),
  negbin = c(of_tmb(nb), list(theta = sigma(nb))),
  zip = of_tmb(zero(poisson)),
  quasipoisson = of_pql(pql(mdvis ~ I(xage / 10) + female, quasipoisson)),
  quasibinomial = of_pql(pql(any ~ female, quasibinomial)),
  hl_poisson = list(variance = VarCorr(restricted(poisson))$cond$zper[1, 1]),
  hl_negbin = list(variance = VarCorr(hl)$cond$zper[1, 1], theta = sigma(hl)))
numbers <- function(x) paste(sprintf("%.10g", x), collapse = ", ")
case <- function(x) paste(sprintf('"%s": [%s]', names(x), sapply(x, numbers)), collapse = ", ")
lines <- paste(sprintf('"%s": {%s}', names(found), sapply(found, case)), collapse = ",\n")
writeLines(c("{", lines, "}"), "tests/models/count_mixed_in_r.json")
