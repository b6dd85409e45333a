# Writes the data sets from R's survival package, unchanged.
# Run from the top of the repository: Rscript datasets/export.R
for (name in c("cgd", "rats2", "kidney", "lung", "bladder1", "mgus2", "colon")) {
  table <- getExportedValue("survival", name)
  write.csv(table, file.path("datasets", paste0(name, ".csv")), row.names = FALSE, na = "")
}
