set.seed(1)
carry <- tempfile()
saveRDS(numeric(1000), carry)
means <- file("means", "w")
round <- 0
repeat {
    round <- round + 1
    chain <- readRDS(carry) + rnorm(1000)
    unlink(carry)
    saveRDS(chain, carry <- tempfile())
    writeLines(format(mean(chain), digits = 15), means)
    flush(means)
    write.csv(head(chain), sprintf("round-%d.csv", round %% 10))
    cat(sprintf("round %d\n", round))
    if (!file.exists("../go")) Sys.sleep(0.02) else if (round >= as.integer(Sys.getenv("ROUNDS"))) break
}
close(means)
