"""What all models share: the likelihood, Newton's method, smoothness selection and profiles."""
