"""Questions asked of a fit: prediction, frailty inference, tests and residuals."""
