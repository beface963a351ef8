"""The prediction-error method: objectives, one descent and one covariance."""
