"""What a pass over a cohort tells, given a fit: scores, checks, DIF and estimates."""
