"""A log frailty that changes with time, as a stationary Ornstein-Uhlenbeck process."""
