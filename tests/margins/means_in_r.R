# Writes means_in_r.json from R's emmeans. From this folder:
#   Rscript means_in_r.R
# test_means_against_r.py makes the same calls, under the same names.
suppressMessages({library(emmeans); library(pscl); library(lme4); library(MASS)})
emm_options(lmer.df = "asymptotic", msg.interaction = FALSE)
set.seed(1)
d <- subset(read.csv("../../data/RandHIE.csv.gz"), site == 1 & year <= 2)
d$plan <- factor(d$coins)
d$health <- factor(ifelse(d$hlthg == 1, "good", ifelse(d$hlthf + d$hlthp > 0, "poor", "top")))
d$family <- d$zper %/% 20
few <- head(subset(d, meddol > 0), 60)
gap <- subset(d, !(plan == "25" & health == "poor"))

counts <- glm(mdvis ~ plan * female + health + log(xage + 1) + offset(lfam), poisson, d)
logarithm <- glm(mdvis ~ health * log(xage + 1), poisson, d)
sloped <- glm(mdvis ~ plan + health * xage, quasipoisson, d, weights = num)
weighted <- glm(mdvis ~ plan + female + health * xage, quasipoisson, d, weights = num, offset = lfam)
binary <- glm(binexp ~ plan + health + poly(xage, 2), binomial, d)
probit <- glm(binexp ~ plan + health, binomial("probit"), d)
sizes <- glm(meddol ~ health + female + xage, Gamma("log"), few)
inverse <- glm(meddol ~ health + female, Gamma, few)
logged <- glm(log(meddol) ~ health + xage, gaussian, few)
aliased <- glm(mdvis ~ plan * health, poisson, gap)
nb <- glm.nb(mdvis ~ factor(coins) + female + xage, d)
zip <- zeroinfl(mdvis ~ health + female + xage | health + female + xage, d, reltol = 1e-14)
stopped <- hurdle(mdvis ~ health + female + xage | health + female + xage, d, reltol = 1e-14)
linear <- lmer(log(meddol) ~ plan + health * xage + (1 | family), subset(d, meddol > 0))
mixed <- glmer(mdvis ~ health + female + (1 | family), d, poisson)

plans <- emmeans(counts, ~ plan | female, type = "response")
cases <- alist(
  link = emmeans(counts, ~plan), response = plans, pairs = pairs(plans),
  two_way = emmeans(counts, ~ health * female, at = list(xage = c(10, 40))),
  some_levels = emmeans(counts, ~health, at = list(plan = c("50", "0")), weights = "proportional"),
  rate = emmeans(counts, ~health, offset = 0, type = "response"),
  overall = emmeans(counts, ~1),
  holm = pairs(plans, adjust = "holm"), fdr = pairs(plans, adjust = "fdr"),
  bonferroni = pairs(plans, adjust = "bonferroni"), reverse = pairs(plans, reverse = TRUE),
  control = contrast(plans, "trt.vs.ctrl", ref = 2, adjust = "mvt"),
  consecutive = contrast(plans, "consec"), effects = contrast(plans, "eff"),
  given = contrast(emmeans(counts, ~health, type = "response"), list(ends = c(1, -2, 1))),
  sum = contrast(emmeans(counts, ~health, type = "response"), list(sum = c(1, 1, 0))),
  interaction = pairs(contrast(plans, "consec"), by = "contrast"),
  log_trend = emtrends(logarithm, ~health, var = "xage", delta.var = 1e-5),
  proportional = emmeans(weighted, ~plan, weights = "proportional"),
  outer = emmeans(weighted, ~plan, weights = "outer"),
  cells = emmeans(weighted, ~plan, weights = "cells"),
  flat = emmeans(weighted, ~plan, weights = "flat"),
  trends = emtrends(sloped, ~health, var = "xage"),
  trend_pairs = pairs(emtrends(sloped, ~health, var = "xage")),
  probability = emmeans(binary, ~health, type = "response"),
  odds = pairs(emmeans(binary, ~health, type = "response")),
  curved = emtrends(binary, ~xage, var = "xage", at = list(xage = c(5, 50)), delta.var = 1e-5),
  probit = emmeans(probit, ~health, type = "response"),
  probit_pairs = pairs(emmeans(probit, ~health, type = "response")),
  gamma = emmeans(sizes, ~health, type = "response"), gamma_pairs = pairs(emmeans(sizes, ~health)),
  inverse = emmeans(inverse, ~female, type = "response"),
  logged = emmeans(logged, ~health, type = "response"),
  logged_pairs = pairs(emmeans(logged, ~health, type = "response")),
  aliased = emmeans(aliased, ~plan), aliased_cells = emmeans(aliased, ~plan, weights = "cells"),
  aliased_pairs = pairs(emmeans(aliased, ~ plan | health), adjust = "none"),
  nb = pairs(emmeans(nb, ~coins, type = "response")),
  zip = emmeans(zip, ~health), zip_pairs = pairs(emmeans(zip, ~ health | female)),
  zip_count = emmeans(zip, ~health, mode = "count"), zip_zero = emmeans(zip, ~health, mode = "zero"),
  zip_part = emmeans(zip, ~health, mode = "zero", lin.pred = TRUE, type = "response"),
  hurdle = emmeans(stopped, ~health), hurdle_count = emmeans(stopped, ~health, mode = "count"),
  hurdle_zero = emmeans(stopped, ~health, mode = "zero"),
  hurdle_prob0 = emmeans(stopped, ~health, mode = "prob0"),
  lmer = emmeans(linear, ~plan, type = "response"), lmer_pairs = pairs(emmeans(linear, ~plan)),
  lmer_trends = emtrends(linear, ~health, var = "xage"),
  glmer = emmeans(mixed, ~ health | female, type = "response"),
  glmer_pairs = pairs(emmeans(mixed, ~health, type = "response"))
)

numbers <- function(x) paste0("[", paste(ifelse(is.na(x), "NaN", signif(x, 8)), collapse = ", "), "]")
lines <- sapply(names(cases), function(name) {
  table <- summary(eval(cases[[name]]), infer = TRUE)
  at <- match("SE", names(table))
  columns <- list(estimate = table[[at - 1]], se = table$SE, lwr = table[[at + 2]], upr = table[[at + 3]])
  fields <- paste0('"', names(columns), '": ', sapply(columns, numbers))
  if (grepl("^contrast", names(table)[1])) {
    fields <- c(fields, paste0('"p_value": ', numbers(table$p.value)),
                paste0('"contrast": ["', paste(table[[1]], collapse = '", "'), '"]'))
  }
  paste0('"', name, '": {', paste(fields, collapse = ", "), "}")
})
cat("{\n", paste(lines, collapse = ",\n"), "\n}\n", sep = "", file = "means_in_r.json")
