test_that("a probit model under a subset agrees with glm, and predicts after being saved", {
  rows <- patients()
  rows$age[1:5] <- NA
  rows$state <- factor(ifelse(rows$ill == 1, "no", "yes"), c("yes", "no"))
  expect_warning(fit <- fedinla(state ~ age + arm, binomial(link = "probit"), rows, site = "centre",
                                subset = bquote(age > .(45L))), "missing value", class = "fedinla_warning")
  reference <- glm(state ~ age + arm, binomial(link = "probit"), rows, subset = age > 45)
  expect_close(fit, reference)
  expect_named(coef(fit), c("Intercept", "age", "arm[low]", "arm[high]"))
  expect_equal(nobs(fit), nobs(reference))
  expect_lt(max(abs(confint(fit) - confint.default(reference)) / fit$fixed$sd), 0.15)
  expect_identical(confint(fit, 2), confint(fit, "age"))
  expect_error(confint(fit, level = 0.9), "95%")
  expect_error(confint(fit, "armlow"), "arm[low]", fixed = TRUE)
  expect_output(print(fit), "binomial_probit.*3 sites.*arm\\[low\\]")
  expect_output(print(summary(fit)), "q0.975.*waic")

  new <- rows[8:4, ]
  expect_warning(found <- predict(unserialize(serialize(fit, NULL)), new), "2 of 5 rows", class = "fedinla_warning")
  expect_identical(rownames(found), rownames(new))
  expect_equal(found$mean, unname(predict(reference, new, type = "response")), tolerance = 0.01)
  expect_length(leftovers(), 0)
})

test_that("a stratified Cox model agrees with coxph", {
  skip_if_not_installed("survival")
  rows <- patients()
  strata <- survival::strata
  fit <- fedinla(survival::Surv(time, ill) ~ age + arm + strata(site), "cox", split(rows, rows$centre))
  expect_close(fit, survival::coxph(survival::Surv(time, ill) ~ age + arm + strata(centre), droplevels(rows)))
})

test_that("weights name a column, and files stand beside frames under the list's names", {
  rows <- patients()
  file <- tempfile(fileext = ".csv")
  on.exit(unlink(file))
  write.csv(rows[1:300, ], file)
  condition <- "age < 75"
  fit <- fedinla(y ~ age, gaussian, list(first = file, rest = rows[-(1:300), ]), weights = w, subset = condition)
  reference <- lm(y ~ age, rows, weights = w, subset = age < 75)
  bread <- summary(reference)$cov.unscaled
  scores <- model.matrix(reference) * weights(reference) * residuals(reference)
  expect_close(fit, reference, bread %*% crossprod(scores) %*% bread)
  expect_identical(fit$summary$sites, c("first", "rest"))
})

test_that("an ordered response keeps its order, and each row has a prediction for each level", {
  rows <- transform(patients(), pain = cut(y, c(-Inf, -1, 1, Inf), c("none", "mild", "bad"), ordered_result = TRUE))
  found <- predict(fedinla(pain ~ age, "ordinal", rows, site = "centre"), data.frame(age = c(50, 70)))
  expect_identical(found$level, rep(levels(rows$pain), 2))
  expect_equal(as.vector(tapply(found$mean, found$row, sum)), c(1, 1), tolerance = 1e-3)
})

test_that("further keys reach the study, and a grouping's labels do not", {
  rows <- transform(patients(), id = factor(paste0("person", seq_along(y) %% 90)))
  out <- tempfile()
  on.exit(unlink(out, recursive = TRUE))
  fit <- suppressWarnings(fedinla(y ~ age + (1 | site:id), gaussian, rows, site = "centre", out = out,
                                  priors = c(age = "normal(1, 0.00001)"), title = "A \"b\"\\n\nc.txt"))
  expect_equal(coef(fit)[["age"]], 1, tolerance = 1e-3)
  expect_equal(unname(confint(fit, "family.sd")[1, ]), unlist(fit$hyper["family.sd", c(3, 5)], use.names = FALSE))
  expect_true(file.exists(file.path(out, "report.html")))
  own <- predict(fit, rows[1, ], site = "north", private = TRUE)
  expect_gt(abs(own$mean - suppressMessages(predict(fit, rows[1, ]))$mean), 0)
  stored <- unlist(lapply(unzip(file.path(out, "posterior.npz"), exdir = out), readBin, "raw", 1e6))
  stored <- stored[stored != 0]
  expect_length(grepRaw("site:id", stored), 1)
  expect_length(grepRaw("person1", stored), 0)
})

test_that("a standardised outcome is a further table, and survival is predicted at given times", {
  skip_if_not_installed("survival")
  rows <- patients()
  fit <- fedinla(Surv(time, ill) ~ arm, "weibull", rows, site = "centre",
                 standardise = list(column = "arm", values = c("placebo", "high"), times = 1))
  reference <- survival::survreg(survival::Surv(time, ill) ~ arm, droplevels(rows))
  scales <- exp(coef(reference)[[1]] + c(0, coef(reference)[["armhigh"]]))
  risks <- pweibull(1, 1 / reference$scale, scales)
  table <- fit$tables$standardised
  expect_equal(table$mean[match(c("placebo at 1", "high at 1"), table$name)], risks, tolerance = 0.01)
  expect_output(print(summary(fit)), "high - placebo at 1")
  found <- predict(fit, data.frame(arm = c("placebo", "high")), time = c(1, 2))
  expect_identical(found$row, c(1L, 1L, 2L, 2L))
  expect_equal(found$mean[found$time == 1], 1 - risks, tolerance = 0.01)
})

test_that("a study without a model gives Table 1, with a factor's levels in order", {
  rows <- patients()
  fit <- fedinla(data = rows, site = "centre", describe = list(columns = "age", by = "arm"))
  expect_length(coef(fit), 0)
  expect_output(print(summary(fit)), "table1.*placebo.*low.*high")
  numbers <- unlist(Filter(is.numeric, fit$tables$table1))
  expect_lt(min(abs(numbers - mean(rows$age[rows$arm == "low"])), na.rm = TRUE), 1e-8)
})

test_that("mistakes are errors that say what to do, and leave no rows behind", {
  rows <- patients(60)
  fit <- function(...) fedinla(..., data = rows, site = "centre")
  expect_error(fit(y ~ aeg, gaussian), "aeg", class = "fedinla_input_error")
  expect_error(fit(y ~ age, Gamma), "link inverse")
  expect_error(fit(y ~ age, gaussian, weights = 1 / w), "name a column")
  expect_error(fedinla(y ~ age, gaussian, rows), "each row's site")
  expect_error(fedinla(y ~ age, gaussian, list(rows, rows)), "north = frame")
  other <- transform(rows, arm = relevel(arm, "low"))
  expect_error(fedinla(y ~ arm, gaussian, list(a = rows, b = other)), "order the levels")
  rows$site <- "arm or leg"
  expect_error(fit(y ~ site, gaussian), "another column")
  before <- options(fedinla.command = file.path(tempdir(), "absent"))
  on.exit(options(before))
  expect_error(fit(y ~ age, gaussian), "was not found")
  expect_length(leftovers(), 0)
})

test_that("a map inside a list is found from the working directory", {
  folder <- tempfile()
  dir.create(folder)
  before <- setwd(folder)
  on.exit(setwd(before))
  square <- function(x) list(type = "Feature", properties = list(code = letters[x]), geometry = list(
    type = "Polygon", coordinates = list(cbind(x + c(0, 1, 1, 0, 0), c(0, 0, 1, 1, 0)))
  ))
  jsonlite::write_json(list(type = "FeatureCollection", features = lapply(1:4, square)), "map.json", auto_unbox = TRUE)
  rows <- transform(patients(), code = rep_len(letters[1:4], 900))
  area <- list(model = "besag", index = "code", graph = list(map = "map.json", id = "code"))
  fit <- suppressWarnings(fedinla(y ~ 1, gaussian, rows, site = "centre", effects = list(area = area)))
  expect_equal(nobs(fit), 900)
  mesh <- fedinla:::with_absolute_paths(list(mesh = list(boundary = "map.json", layer = "a", max_edge = 1)))$mesh
  expect_identical(mesh, list(boundary = file.path(getwd(), "map.json"), layer = "a", max_edge = 1))
})
