# Writes the made-up sample files in this folder. Run it here, with the package haven installed.
visits <- data.frame(
  id = c(1L, 1L, 2L, 2L), t = c(0.1, 2, 1.5, 3), N = c(0L, 2L, NA, 1L),
  arm = factor(c("placebo", "placebo", "drug", "drug"), c("placebo", "drug")),
  seen = as.Date(c("2024-01-31", "2024-02-01", NA, "2024-03-01")),
  site = c("Bern", "Zürich", NA, "Bern"), smokes = c(TRUE, NA, FALSE, FALSE),
  wait = as.difftime(c(1, 2, NA, 3), units = "weeks")
)
saveRDS(visits, "visits.rds")
sites <- data.frame(site = "Bern", beds = 10)
save(visits, sites, file = "two.RData", compress = "xz")
codes <- haven::labelled(c(1, 1, 2, 2), c(placebo = 1, drug = 2))
saveRDS(tibble::tibble(id = visits$id, arm = codes, event = haven::labelled(c(0, 1, 0, 1), c(no = 0, yes = 1))), "labelled.rds")
saveRDS(1:3, "vector.rds")
haven::write_sas(visits[c("id", "t", "N", "seen", "site")], "visits.sas7bdat")
