# Writes the data sets from R's survival package, unchanged.
# Run from the top of the repository: Rscript datasets/export.R
shipped <- c("cgd", "rats2", "kidney", "lung", "bladder1", "mgus2", "colon", "retinopathy", "rhDNase")
for (name in shipped) {
  table <- getExportedValue("survival", name)
  write.csv(table, file.path("datasets", paste0(name, ".csv")), row.names = FALSE, na = "")
}
