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

# Those that test_r_files.py reads. Run with LANG=C.UTF-8.
d <- data.frame(y = c(1, 3, 2, 5, 4, 7), g = gl(3, 2))
fit <- glm(y ~ g, poisson, d, model = FALSE)
fit$family <- fit$family["linkinv"]
looping <- compiler::cmpfun(function(x, ...) { for (i in 1:3) x <- x + i; function(z) sum(z, x) })
others <- list(mean, sum, as.raw(1:3), 1i, globalenv(), new.env(), expression(a + b), getClass("numeric"))
counts <- table(a = c(1, 1, 2), b = c("u", "v", "v"))
series <- ts(matrix(1:6, 3))
study <- list(claims = data.frame(n = 1:2), data.frame(n = 3:4), deep = list(cars = data.frame(n = 5:6)))
for (i in 1:1200) assign(paste0("v", i), TRUE)
kept <- c("fit", "looping", "others", "counts", "series", "study", paste0("v", 1:1200), "d")
save(list = kept, file = "workspace.RData", compress = "xz")
saveRDS(matrix(c(5, 6, 8, NA), 2, dimnames = list(2001:2002, 1:2)), "triangle.rds")
saveRDS(array(1:8, c(2, 2, 2)), "array.rds")
awkward <- function() {
  x <- data.frame(a = 1:4, a = 5:8, a.1 = 0, series = ts(c(2, 4, 6, 8)), check.names = FALSE)
  x$whole <- as.character(c(20000000L, 100000L, NA, -1L))
  x$real <- as.character(c(2e7, 0.1 + 0.2, NA, NaN))
  x$words <- c("a b\\?", "", NA, "Z\xc3\xbcrich")
  x$sorted <- sort(c(4, 2, 3, 1))
  x$long <- structure(c(2^-1021 + 2^-1073, 2^-1021, -0, 2^-1074), class = "integer64")
  x$nested <- list(1, 1:2, "a", NULL)
  x
}
saveRDS(awkward(), "awkward.rds")
saveRDS(awkward(), "awkward_2.rds", version = 2, compress = "bzip2")
saveRDS(awkward(), "awkward_ascii.rds", ascii = TRUE)
saveRDS(data.frame(town = c("Gen\xe8ve", "Bern")), "latin.rds", version = 2)
midnight <- c("2023-12-31", "2024-01-01", "2024-07-01")
saveRDS(data.frame(
  berlin = as.POSIXct(midnight, "Europe/Berlin"), utc = as.POSIXct(midnight, "UTC"),
  unnamed = .POSIXct(as.numeric(as.POSIXct(midnight, "Asia/Tokyo")), ""),
  far = as.Date(c("9999-12-31", "1600-01-01", NA)), parts = I(as.POSIXlt(c(midnight[-1], "9999-12-31"), "UTC"))
), "times.rds")
saveRDS(data.frame(end = .Date(c(19723, Inf, -Inf))), "infinite.rds")
