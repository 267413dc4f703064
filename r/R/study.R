# From R's way of stating a model to the keys of a study.

R_FAMILIES <- c(
  "gaussian identity" = "gaussian", "binomial logit" = "binomial", "binomial probit" = "binomial_probit",
  "binomial cloglog" = "binomial_cloglog", "poisson log" = "poisson", "Gamma log" = "gamma"
)

family_name <- function(family) {
  if (is.function(family)) family <- family()
  if (is.null(family) || is_string(family)) return(family)
  if (!inherits(family, "family")) fail("The family must be a name such as \"cox\", or a family such as binomial().")
  name <- unname(R_FAMILIES[paste(family$family, family$link)])
  if (is.na(name)) {
    fail("fedinla has no family ", family$family, " with the link ", family$link, ". It has ",
         toString(sub(" (.*)", "(\"\\1\")", names(R_FAMILIES))), ", and others by name: see ?fedinla.")
  }
  name
}

# An argument such as `subset`: code about the columns, or a value that holds such code.
about_columns <- function(code, caller, columns) {
  value <- if (!any(all.vars(code) %in% columns) || is_call_of(code, c("~", "quote", "bquote"))) {
    tryCatch(suppressWarnings(eval(code, caller)), error = function(error) code)
  } else {
    code
  }
  if (inherits(value, "formula")) return(value[[length(value)]])
  if (is.null(value) || is_string(value) || is.language(value)) value else code
}

column_name <- function(value, key) {
  if (is.null(value)) return(NULL)
  if (!is.name(value) && !is_string(value)) fail("`", key, "` must name a column. Add its values to the data.")
  as.character(value)
}

is_call_of <- function(code, functions) is.call(code) && is.name(code[[1]]) && as.character(code[[1]]) %in% functions

# Text that is no R code is left for the command to judge.
as_code <- function(value) {
  if (is.character(value)) tryCatch(str2lang(value), error = function(error) NULL) else without_packages(value)
}

FILE_KEYS <- c("map", "geojson", "boundary", "vertices", "triangles")

# The study file is in a temporary folder, against which relative paths would be read.
with_absolute_paths <- function(effect) {
  for (key in intersect(c("graph", "mesh"), names(effect))) {
    source <- effect[[key]]
    for (part in intersect(FILE_KEYS, names(source))) {
      if (is_string(source[[part]])) source[[part]] <- absolute(source[[part]])
    }
    if (is_string(source) && is.null(names(source))) source <- absolute(source)
    effect[[key]] <- source
  }
  effect
}

absolute <- function(path) {
  path <- path.expand(path)
  if (grepl("^([/\\\\]|[A-Za-z]:)", path)) path else file.path(getwd(), path)
}

# Every name in the keys that could be a column's. Only those columns are copied.
mentioned <- function(keys) {
  if (is.language(keys)) return(all.vars(keys))
  if (is.character(keys)) return(c(keys, unlist(lapply(keys, function(text) all.vars(as_code(text))))))
  if (is.list(keys)) unlist(lapply(keys, mentioned), use.names = FALSE)
}

# The columns whose levels are terms. A grouping is not among them, since its labels may be private.
term_columns <- function(code) {
  if (is.name(code)) return(as.character(code))
  parts <- if (is_call_of(code, c("+", "-", "*", ":", "/", "^", "("))) {
    as.list(code)[-1]
  } else if (is_call_of(code, "s")) {
    list(code$by)
  } else if (is_call_of(code, c("|", "||", "factor", "as.factor", "relevel", "tt")) ||
             is_call_of(code, "strata") && !"site" %in% all.vars(code)) {
    as.list(code)[2]
  }
  unlist(lapply(parts, term_columns))
}

# If the response is that column as it stands.
response_column <- function(formula) {
  response <- if (length(formula) == 3) formula[[2]]
  if (is_call_of(response, c("factor", "as.factor")) && length(response) == 2) response <- response[[2]]
  if (is.name(response)) as.character(response)
}

# A CSV file has no order of levels, so the study states R's, unless its author has.
with_levels <- function(keys, frames, complete) {
  formulas <- lapply(c(list(keys), keys[["variants"]]), function(part) as_code(part[["formula"]]))
  terms <- unlist(lapply(Filter(is.call, formulas), function(formula) term_columns(formula[[length(formula)]])))
  response <- response_column(formulas[[1]])
  family <- keys[["family"]] %||% ""
  shown <- c(keys[["describe"]][["columns"]], keys[["describe"]][["by"]], keys[["standardise"]][["column"]])
  for (column in setdiff(c(terms, unlist(shown), if (family == "ordinal") response), names(keys[["factors"]]))) {
    if (length(labels <- levels_of(column, frames, complete))) keys[["factors"]][[column]] <- I(labels)
  }
  if (grepl("^binomial|^conditional_logistic$", family) && !is.null(response) && is.null(keys[["event_label"]])) {
    labels <- levels_of(response, frames, complete = FALSE) # as in glm, a factor's second level is the event
    if (length(labels) == 2) keys[["event_label"]] <- labels[2]
  }
  keys
}

# If the frames are `complete`, no file can bring further labels: text is then a factor, and unused levels are dropped.
levels_of <- function(column, frames, complete) {
  columns <- Filter(function(values) is.factor(values) || is.character(values), lapply(frames, `[[`, column))
  orders <- lapply(Filter(is.factor, columns), levels)
  if (!length(orders) && !complete) return(NULL)
  seen <- unique(unlist(lapply(columns, function(values) as.character(unique(values)))))
  labels <- unique(c(unlist(orders[order(-lengths(orders))]), sort(seen)))
  if (any(vapply(orders, function(own) is.unsorted(match(own, labels)), NA))) {
    fail("The sites' frames order the levels of '", column, "' differently. Give one order, as in factors = list(",
         column, " = c(...)).")
  }
  labels[!is.na(labels) & nzchar(trimws(labels)) & (!complete | labels %in% seen)]
}
