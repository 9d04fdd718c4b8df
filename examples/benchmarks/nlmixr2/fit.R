# Rscript fit.R STUDY SETTING, in a folder with data.csv and count_solves.so. It writes fit.csv.

suppressMessages(library(nlmixr2))
rxode2::setRxThreads(1)
Sys.setenv(RXODE2_LIBRARY = getLoadedDLLs()$rxode2[["path"]])
dyn.load("count_solves.so")

theophylline <- function() {
  ini({
    mu_ka <- log(1); mu_V <- log(0.5); mu_CL <- log(0.05)
    omega_ka ~ 0.2; omega_V ~ 0.2; omega_CL ~ 0.2
    sigma <- 1
  })
  model({
    ka <- exp(mu_ka + omega_ka)
    V <- exp(mu_V + omega_V)
    CL <- exp(mu_CL + omega_CL)
    d/dt(gut) <- -ka * gut
    d/dt(blood) <- ka * gut - CL / V * blood
    y <- blood / V
    y ~ add(sigma)
  })
}

lag <- function() {
  ini({
    mu_ka <- log(1); mu_V <- log(8); mu_CL <- log(0.1); mu_tlag <- log(0.5)
    omega_ka ~ 0.2; omega_V ~ 0.2; omega_CL ~ 0.2; omega_tlag ~ 0.2
    sigma <- 0.5; sigma_proportional <- 0.1
  })
  model({
    ka <- exp(mu_ka + omega_ka)
    V <- exp(mu_V + omega_V)
    CL <- exp(mu_CL + omega_CL)
    tlag <- exp(mu_tlag + omega_tlag)
    d/dt(gut) <- -ka * gut
    alag(gut) <- tlag
    d/dt(blood) <- ka * gut - CL / V * blood
    y <- blood / V
    y ~ add(sigma) + prop(sigma_proportional) + combined2()
  })
}

epidemic <- function() {
  ini({
    mu_beta <- log(0.7); mu_gamma <- log(0.12); mu_seeded <- log(8)
    omega_beta ~ 0.2; omega_gamma ~ 0.2; omega_seeded ~ 0.2
    sigma <- 200; sigma_proportional <- 0.2
  })
  model({
    contact <- exp(mu_beta + omega_beta)
    recovery <- exp(mu_gamma + omega_gamma)
    seeded <- exp(mu_seeded + omega_seeded)
    well(0) <- log(1e5 / (1e5 + seeded))
    sick(0) <- log(seeded / (1e5 + seeded))
    d/dt(well) <- -contact * exp(sick)
    d/dt(sick) <- contact * exp(well) - recovery
    y <- 1e5 * exp(sick)
    y ~ add(sigma) + prop(sigma_proportional) + combined2()
  })
}

data <- read.csv("data.csv")
estimate <- function(model, method, control) {
  nlmixr2(model, data, method, control)
}
quiet <- list(print = 0, calcTables = FALSE)
focei <- function(model, ...) estimate(model, "focei", do.call(foceiControl, c(quiet, list(...))))
saem <- function(model, ...) estimate(model, "saem", do.call(saemControl, c(quiet, list(...))))
settings <- list(
  "FOCEi" = focei,
  "FOCEi, tuned" = function(model) focei(saem(model), sigdig = 5, outerOpt = "bobyqa"),
  "SAEM" = saem,
  "SAEM, tuned" = function(model) saem(model, nBurn = 500, nEm = 500, nmc = 6)
)

given <- commandArgs(trailingOnly = TRUE)
# The C compiler is another process, and so is not counted.
seconds <- system.time(fit <- settings[[given[2]]](get(given[1])))
found <- c(
  fit$theta,
  sqrt(diag(fit$omega)),
  runs = .C("solves_so_far", count = 0)$count,
  seconds = seconds[["user.self"]] + seconds[["sys.self"]]
)
write.csv(data.frame(value = found), "fit.csv")
