# Writes gam_in_r.json from the rows and cases of smooth_support.py, which runs it:
# python tests/smooth_support.py
suppressMessages({library(mgcv); library(jsonlite)})
paths <- commandArgs(TRUE)
d <- read.csv(paths[1], stringsAsFactors = TRUE)
d$o <- ordered(d$f)
ring <- setNames(lapply(0:11, function(i) (i + c(-1, 1)) %% 12 + 1), levels(d$g))
found <- lapply(fromJSON(paths[2]), function(call) {
  m <- eval(parse(text = call))
  s <- summary(m)
  p <- predict(m, d[1:4, ], se.fit = TRUE)
  list(fit = c(p$fit), se = c(p$se.fit), labels = I(rownames(s$s.table)), edf = I(s$edf),
       p = I(s$s.pv), explained = s$dev.expl, r_sq = s$r.sq, n_coef = length(coef(m)))
})
write_json(found, paths[3], digits = I(6), auto_unbox = TRUE)
