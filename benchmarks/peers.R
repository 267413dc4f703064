# Fits y ~ . + (1 | g) to the pooled rows with one package, and prints the seconds of the fit alone and its sd.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- do.call(rbind, lapply(list.files(arguments[2], full.names = TRUE), read.csv))
model <- reformulate(c(setdiff(names(rows), c("y", "g")), "(1 | g)"), "y")
fit_with <- if (arguments[1] == "glmer") lme4::glmer else glmmTMB::glmmTMB
seconds <- system.time(fit <- fit_with(model, data = rows, family = binomial))
variance <- if (arguments[1] == "glmer") lme4::VarCorr(fit)$g[1] else glmmTMB::VarCorr(fit)$cond$g[1]
cat(seconds[["elapsed"]], sqrt(variance), "\n")
