# Fits y ~ . + (1 | g) to the pooled rows with one package, and prints the seconds of the fit alone.
# Arguments: glmer or glmmTMB, the folder of files, and the seconds after which to give up.
arguments <- commandArgs(trailingOnly = TRUE)
limit <- as.numeric(arguments[3])
rows <- do.call(rbind, lapply(list.files(arguments[2], full.names = TRUE), read.csv))
model <- reformulate(c(setdiff(names(rows), c("y", "g")), "(1 | g)"), "y")
fit_with <- if (arguments[1] == "glmer") lme4::glmer else glmmTMB::glmmTMB
start <- proc.time()[["elapsed"]]
setTimeLimit(elapsed = limit)
fit <- try(fit_with(model, data = rows, family = binomial), silent = TRUE)
setTimeLimit()
seconds <- proc.time()[["elapsed"]] - start
if (inherits(fit, "try-error") && seconds < limit) stop(fit)
cat(seconds, "\n")
