"""The proportional mean model for panel counts, fitted by estimating equations."""
