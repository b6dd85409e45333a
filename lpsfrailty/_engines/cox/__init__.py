"""The gamma-frailty Cox model, by penalised partial likelihood."""
