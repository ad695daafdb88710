"""Response tables of any usual form, into a cohort."""
