# A coordinator and a daemon for each frame, as processes on this machine. Returns the analyst's home.
start_consortium <- function(frames, folder, keep, rules = NULL) {
  site_command <- fedinla:::command_path()
  hub_command <- file.path(dirname(site_command), "fedinla-coordinator")
  hub <- c("--home", file.path(folder, "hub"))
  await <- function(condition) {
    deadline <- Sys.time() + 60
    while (!condition()) if (Sys.time() > deadline) stop("Waited in vain.") else Sys.sleep(0.1)
  }
  start <- function(command, words, event) {
    log <- tempfile(tmpdir = folder)
    # With R's library path, a Python of another build would load the system's libpython.
    keep(processx::process$new(command, words, stderr = log, supervise = TRUE, env = c("current", LD_LIBRARY_PATH = "")))
    await(function() any(grepl(event, readLines(log, warn = FALSE), fixed = TRUE)))
  }
  join <- function(name, role) {
    invitation <- processx::run(hub_command, c("invite", name, "--role", role, hub))$stdout
    processx::run(site_command, c("join", trimws(invitation), "--home", file.path(folder, name)))
    file.path(folder, name)
  }
  is_free <- function(port) !inherits(try(close(serverSocket(port)), silent = TRUE), "try-error")
  port <- Find(is_free, 15000 + Sys.getpid() %% 15000 + 0:100)
  processx::run(hub_command, c("init", "--advertise", paste0("127.0.0.1:", port), hub))
  start(hub_command, c("serve", hub), "\"serving\"")
  policy <- file.path(folder, "policy.toml")
  writeLines(c("approval = \"automatic\"", rules), policy)
  for (name in names(frames)) {
    file <- file.path(folder, paste0(name, ".csv"))
    write.csv(frames[[name]], file, row.names = FALSE)
    start(site_command, c("site", "serve", "--no-report", "--data", paste0("trial=", file), "--policy", policy,
                          "--home", join(name, "site")), "\"connected\"")
  }
  join("late", "site")
  join("ada", "analyst")
}

test_that("a real consortium gives the posterior of the frames", {
  skip_on_os("windows")
  rows <- patients()
  folder <- tempfile()
  dir.create(folder)
  daemons <- list()
  on.exit({
    for (daemon in daemons) daemon$kill()
    unlink(folder, recursive = TRUE)
  })
  home <- start_consortium(split(rows, rows$centre), folder, function(daemon) daemons <<- c(daemons, daemon))

  sites <- fedinla_sites(home)
  expect_identical(sites$name[sites$connected], c("north", "south", "west"))
  expect_identical(sites$data[[2]], "trial")

  expect_message(fit <- fedinla(ill ~ age + arm, binomial, fedinla_consortium("trial", home = home),
                                factors = list(arm = c("placebo", "low", "high"))), "Submitted study")
  expect_true(fit$summary$secure_aggregation)
  expect_equal(fit$fixed, fedinla(ill ~ age + arm, binomial, rows, site = "centre")$fixed, tolerance = 1e-6)
  reference <- glm(ill ~ age + arm, binomial, rows)
  expect_close(fit, reference)
  expect_equal(predict(fit, rows[1:3, ])$mean, unname(fitted(reference)[1:3]), tolerance = 0.01)

  waiting <- fedinla_consortium("trial", c("late", "north", "south"), at_least = 3, home = home)
  expect_warning(id <- fedinla(ill ~ age, binomial, waiting, wait = FALSE), "any 3 or more")
  expect_true("late" %in% names(fedinla_status(id, home)$waiting))
  expect_error(fedinla_result(id, home, wait = FALSE), "has not finished", class = "fedinla_error")
  expect_identical(fedinla_cancel(id, home)$state, "cancelled")
  expect_identical(fedinla_status(home = home)$state, c("finished", "cancelled"))
})

test_that("a private study spends the budget that fedinla_sites shows", {
  skip_on_os("windows")
  rows <- patients()
  folder <- tempfile()
  dir.create(folder)
  daemons <- list()
  on.exit({
    for (daemon in daemons) daemon$kill()
    unlink(folder, recursive = TRUE)
  })
  home <- start_consortium(split(rows, rows$centre), folder, function(daemon) daemons <<- c(daemons, daemon),
                           c("[budget.trial]", "epsilon = 1", "delta = 1e-6"))
  left <- function() with(fedinla_sites(home), budgets$trial$epsilon_left[match(c("north", "late"), name)])
  private <- function() {
    suppressWarnings(fedinla(ill ~ age, binomial, fedinla_consortium("trial", home = home), quiet = TRUE,
                             columns = list(age = list(range = c(0, 120))), privacy = list(epsilon = 1, delta = 1e-6)))
  }
  expect_equal(left(), c(1, NA))
  expect_equal(private()$summary$privacy$epsilon, 1)
  expect_error(private(), "= 0 left")
  expect_equal(left(), c(0, NA))
})
