# Readers for the scripts in this folder, which are run from the root of the repository.

bundled <- function(name) read.csv(file.path("panelcount", "datasets", paste0(name, ".csv")))

reference <- function(name) {
  folder <- Sys.getenv("PANELCOUNT_REFERENCE_DATA")
  if (folder == "") stop("Set PANELCOUNT_REFERENCE_DATA to the folder that holds ", name, ".csv")
  read.csv(file.path(folder, paste0(name, ".csv")))
}

# Each row starts where the subject's last one stopped.
previous <- function(values, id) ave(values, id, FUN = function(v) c(0, head(v, -1)))

show <- function(label, values, decimals) {
  cat(format(label, width = 34), sprintf("%.*f", decimals, values), "\n")
}
