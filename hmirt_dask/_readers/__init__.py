"""Tables, Enem files and the simulator, each into a cohort."""
