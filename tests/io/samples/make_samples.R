# Writes the small files that test_read_data.py reads. Run it in this folder.
d <- data.frame(
  y = c(0, 1.5, 2), n = c(1L, NA, 3L), ok = c(TRUE, NA, FALSE), s = c("a", NA, "é"),
  f = factor(c("lo", "hi", "lo"), c("lo", "hi", "none")),
  o = factor(c("b", "a", "b"), c("b", "a"), ordered = TRUE),
  day = as.Date(c("2024-01-31", NA, "1969-12-31")), row.names = c("p", "q", "r")
)
other <- data.frame(x = 1:2)
saveRDS(d, "frame.rds")
save(d, other, file = "two.RData", compress = "xz")
saveRDS(data.frame(f = addNA(factor(c("a", NA, "b"))), g = factor(c(NA, "u", "u"))), "na_level.rds")
foreign::write.dta(data.frame(s = c("Zürich", "Bern"), f = factor(c("é", "e"), c("é", "e"))), "from_r.dta")
m <- data.frame(y = c(0, 1, 2)); m$s <- scale(m$y); m$m <- cbind(a = 1:3, b = 4:6); m$t <- as.POSIXlt(d$day)
saveRDS(m, "matrices.rds")
haven::write_xpt(d[c("y", "s")], "frame.xpt", version = 5)
haven::write_sas(d[c("y", "s")], "frame.sas7bdat")
